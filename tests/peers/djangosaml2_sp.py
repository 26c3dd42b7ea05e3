"""A Django site with djangosaml2, and the settings of docs/applications.md. It runs in its own environment."""

import runpy
import sys
from wsgiref.simple_server import make_server

from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.shortcuts import redirect
from django.urls import include, path

PORT = int(sys.argv[1])
site = {
    "BASE_URL": f"http://127.0.0.1:{PORT}",
    "ALLOWED_HOSTS": ["127.0.0.1"],
    "SECRET_KEY": "of a test",
    "ROOT_URLCONF": "__main__",
    "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.db"}},
    "INSTALLED_APPS": [f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions")],
    "MIDDLEWARE": [
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    "TEMPLATES": [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    "LOGOUT_REDIRECT_URL": "/bye",
    "DEBUG": True,
}
settings.configure(**{name: value for name, value in runpy.run_path("recipe.py", site).items() if name.isupper()})
application = get_wsgi_application()


def private(request):
    is_in = request.user.is_authenticated
    return HttpResponse(request.user.email) if is_in else redirect(f"{settings.LOGIN_URL}?next=/private")


urlpatterns = [
    path("saml2/", include("djangosaml2.urls")),
    path("private", private),
    path("bye", lambda request: HttpResponse("logged out")),
]
call_command("migrate", verbosity=0)
make_server("127.0.0.1", PORT, application).serve_forever()
