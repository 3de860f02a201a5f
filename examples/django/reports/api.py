"""The API, for callers that send a Bearer or DPoP token."""

from fieldpass_verifier.django import get_caller
from fieldpass_verifier.drf import requires
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView


class Reports(APIView):
    permission_classes = (requires(permissions=["reports:read"]),)

    def get(self, request: Request) -> Response:
        return Response({"email": get_caller(request).email})
