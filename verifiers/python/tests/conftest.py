import django
import pytest
from joserfc.jwk import ECKey

from fieldpass_verifier import Verifier
from kit.demo import Demo, Phone
from kit.stand_in import StandIn
from kit.waiting import MovableClock


@pytest.fixture(scope="session")
def hub(tmp_path_factory):
    demo = Demo(tmp_path_factory.mktemp("hub"))
    yield demo
    demo.stop()


@pytest.fixture
def own_hub(tmp_path):
    """For a test that stops the hub or changes its keys."""
    demo = Demo(tmp_path / "hub")
    yield demo
    demo.stop()


@pytest.fixture
def stand_in():
    hub = StandIn()
    yield hub
    hub.close()


@pytest.fixture
def phone(hub, tmp_path):
    return Phone(hub, tmp_path)


@pytest.fixture
def key():
    return ECKey.generate_key("P-256")


@pytest.fixture
def clock():
    return MovableClock()


@pytest.fixture
def verifier_for(clock):
    made = []

    def make(hub, *app, **options):
        made.append(Verifier(**{**hub.options(*app), "clock": clock, "timeout": 30, **options}))
        return made[-1]

    yield make
    for verifier in made:
        verifier.close()


@pytest.fixture
def verifier(hub, verifier_for):
    return verifier_for(hub)


@pytest.fixture
def project(hub, monkeypatch):
    """The settings of the Django project beside the tests, with the shared hub."""
    from django.conf import settings
    from django.test import override_settings

    monkeypatch.setenv("DJANGO_SETTINGS_MODULE", "project.settings")
    django.setup()
    with override_settings(FIELDPASS={name.upper(): value for name, value in hub.options().items()}):
        yield settings
