"""Opens and verifies a signed JWT, with joserfc."""

import json
from collections.abc import Collection

from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, RSAKey
from joserfc.registry import HeaderParameter

from ._fields import Json

MAX_LENGTH = 16 * 1024

PublicKey = ECKey | RSAKey

# What joserfc and the JSON parser raise for input of the wrong shape.
MALFORMED = (JoseError, ValueError, TypeError, LookupError, AttributeError, RecursionError)


class _Registry(jws.JWSRegistry):
    # The default leaves little room for a proof's key.
    max_header_length = 2048


class Jwt:
    """A JWT that is parsed but not yet trusted. One that does not parse is a `ValueError`."""

    def __init__(self, compact: str, algorithms: Collection[str], extension: str | None = None) -> None:
        """`extension` is the one critical header parameter that the caller understands, if any."""
        if len(compact) > MAX_LENGTH:
            raise ValueError("too long")
        known = {extension: HeaderParameter("An extension", "str")} if extension else None
        self._registry = _Registry(known, algorithms=algorithms, strict_check_header=False)
        try:
            self._signed = jws.extract_compact(compact.encode("ascii"), registry=self._registry)
            header, claims = self._signed.headers(), json.loads(self._signed.payload)
        except MALFORMED:
            raise ValueError("not a JWT") from None
        if not isinstance(header, dict) or not isinstance(claims, dict):
            raise ValueError("not a JWT")
        is_understood = "crit" not in header or (extension is not None and header["crit"] == [extension])
        if not isinstance(header["alg"], str) or header["alg"] not in algorithms or not is_understood:
            raise ValueError("an algorithm or extension that is not allowed")
        self.header: Json = header
        self.claims: Json = claims

    def is_signed_by(self, key: PublicKey) -> bool:
        """Also false if the key's type, curve or own `alg` does not fit the header's."""
        try:
            return jws.validate_compact(self._signed, key, registry=self._registry)
        except MALFORMED:
            return False
