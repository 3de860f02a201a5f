import os

from django.contrib.auth.decorators import login_not_required
from django.http import JsonResponse
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import View
from rest_framework.permissions import AllowAny
from rest_framework.response import Response
from rest_framework.throttling import UserRateThrottle
from rest_framework.views import APIView

from fieldpass_verifier.django import get_caller, get_verifier, require
from fieldpass_verifier.drf import requires


def who(request, **_):
    return JsonResponse({"sub": get_caller(request).sub, "process": os.getpid()})


async def who_async(request, **_):
    return who(request)


@login_not_required
def public(request):
    return JsonResponse({})


@login_not_required
def session(request):
    return JsonResponse({"sub": get_verifier().verify_session(request.COOKIES.get("token")).sub})


class Who(APIView):
    def get(self, request, **_):
        return Response({"sub": request.auth and request.auth.sub, "user": request.user.pk})

    post = get


@method_decorator(require(permissions=["reports:read"]), name="dispatch")
class Reports(View):
    def get(self, request):
        return who(request)


class OnceADay(UserRateThrottle):
    rate = "1/day"


ROUTES = {
    "anyone": {},
    "reports": {"permissions": ["reports:read"]},
    "admin": {"roles": ["admin"], "permissions": ["reports:write"]},
    "step-up": {"level": "step_up"},
    "plants/<name>": {"plant": lambda request, name: name},
    "projects/<name>": {"project": lambda request, name: name},
    "countries/<name>": {"country": lambda request, name: name},
    "by-query": {"plant": lambda request: request.GET.get("plant")},
}

urlpatterns = [
    path("plain", who),
    path("plain-async", who_async),
    path("public", public),
    path("session", session),
    path("class", Reports.as_view()),
    path("drf-default", Who.as_view()),
    path("drf-open", Who.as_view(permission_classes=[AllowAny])),
    path("drf-throttled", Who.as_view(throttle_classes=[OnceADay])),
]
for route, needs in ROUTES.items():
    urlpatterns += [
        path(f"sync/{route}", require(**needs)(who)),
        path(f"async/{route}", require(**needs)(who_async)),
        path(f"drf/{route}", Who.as_view(permission_classes=[requires(**needs)])),
    ]
