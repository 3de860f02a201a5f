"""The app's routes."""

from django.urls import path

from . import api, pages

urlpatterns = [
    path("", pages.home),
    path("login", pages.login),
    path("callback", pages.callback),
    path("logout", pages.logout),
    path("api/reports", api.Reports.as_view()),
]
