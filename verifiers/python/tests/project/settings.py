import json
import os

SECRET_KEY = "for tests"
ALLOWED_HOSTS = ["testserver", "127.0.0.1"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes"]
ROOT_URLCONF = "project.urls"
MIDDLEWARE = ["django.middleware.csrf.CsrfViewMiddleware", "fieldpass_verifier.django.FieldpassMiddleware"]
REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["fieldpass_verifier.drf.FieldpassAuthentication"],
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAuthenticated"],
}
FIELDPASS = json.loads(os.environ.get("FIELDPASS_OPTIONS", "{}"))
