"""The verifier in Django, set up by the `FIELDPASS` setting."""

from ._requests import get_caller, problem_response
from ._settings import get_verifier
from ._views import FieldpassMiddleware, require

__all__ = ["FieldpassMiddleware", "get_caller", "get_verifier", "problem_response", "require"]
