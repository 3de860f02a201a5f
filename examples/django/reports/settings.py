"""Settings. The hub's address and the app's credentials come from the environment."""

import os
import secrets

ISSUER = os.environ["FIELDPASS_ISSUER"]
CLIENT_ID = os.environ["FIELDPASS_CLIENT_ID"]

# Authlib signs people in.
AUTHLIB_OAUTH_CLIENTS = {
    "fieldpass": {
        "client_id": CLIENT_ID,
        "client_secret": os.environ["FIELDPASS_CLIENT_SECRET"],
        "client_kwargs": {
            "scope": "openid email profile offline_access",
            "code_challenge_method": "S256",
            "default_timeout": 10,
        },
    }
}

# The verifier checks their tokens on each request.
FIELDPASS = {
    "ISSUER": ISSUER,
    "APP": CLIENT_ID,
    "SERVICE_TOKEN": os.environ["FIELDPASS_SERVICE_TOKEN"],
    "SERVICE_TOKEN_STORE": os.environ.get("FIELDPASS_SERVICE_TOKEN_STORE"),
}
REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["fieldpass_verifier.drf.FieldpassAuthentication"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "UNAUTHENTICATED_USER": None,
}

# Sessions hold tokens, so they stay on the server. Here that is one process's memory: a real app
# has a lasting SECRET_KEY, and a database or a shared cache.
SECRET_KEY = secrets.token_urlsafe()
SESSION_ENGINE = "django.contrib.sessions.backends.cache"
SESSION_COOKIE_NAME = "django_reports_session"
# Keeps the cookie off a POST from another site. An app with real forms adds CsrfViewMiddleware.
SESSION_COOKIE_SAMESITE = "Lax"

ALLOWED_HOSTS = ["127.0.0.1"]
MIDDLEWARE = ["django.contrib.sessions.middleware.SessionMiddleware"]
ROOT_URLCONF = "reports.urls"
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["console"]},
}
