"""The hardest case of a fork: the parent is already following the feed."""

import os

from django.core.wsgi import get_wsgi_application

from fieldpass_verifier.django import get_verifier

application = get_wsgi_application()
get_verifier().verify_session(os.environ["TOKEN"])
