"""The release archive, unpacked away from the checkout."""

import os
import re
import shutil
from pathlib import Path

import pytest

from conftest import BINARIES, ROOT, demo, get, run


@pytest.fixture(scope="module")
def release(tmp_path_factory, operator_app):
    out, elsewhere = tmp_path_factory.mktemp("package"), tmp_path_factory.mktemp("elsewhere")
    archive = Path(run(ROOT / "scripts/package", BINARIES, out, env=os.environ | {"GZIP_LEVEL": "1"}).strip())
    run("sha256sum", "--check", f"{archive.name}.sha256", cwd=out)
    run("tar", "-xzf", archive, "--strip-components=1", cwd=elsewhere)
    shutil.rmtree(out)
    yield elsewhere
    shutil.rmtree(elsewhere)


def test_its_demo_serves_the_operator_app_and_the_console(release, tmp_path):
    with demo(tmp_path, release / "fieldpass") as hub:
        url = f"http://{hub.address}"
        assert get(f"{url}/readyz") == "ready\n"
        page = get(f"{url}/app/")
        assert page == (release / "operator-app/index.html").read_text()
        script = re.search(r"assets/[\w-]+\.js", page)[0]
        assert get(f"{url}/app/{script}") == (release / "operator-app" / script).read_text()
        assert "<html" in get(f"{url}/console")
    assert run(release / "fieldpass-agent", "--version").startswith("fieldpass-agent")


def test_it_has_the_deployment_files_and_not_their_tests(release):
    names = {file.name for file in (release / "deploy").iterdir()}
    assert names >= {"Caddyfile", "alerts.yml", "fieldpass.service", "grafana.json", "prometheus.yml"}
    assert not names & {".env", "fieldpass.toml", "rules.mk", "tests"}


def test_every_link_in_its_manual_leads_to_a_file(release):
    links = [
        (page, link)
        for page in release.rglob("*.md")
        for link in re.findall(r'(?:\]\(|src=")([^):#"]+)[)#"]', page.read_text())
    ]
    assert links
    assert [f"{page.name}: {link}" for page, link in links if not (page.parent / link).exists()] == []
