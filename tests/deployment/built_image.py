"""`make image`: the Dockerfile built by buildah, and the services run from it. Not part of `make test`."""

import json
import re
import subprocess
from typing import NamedTuple

import pytest

from tests.support.commands import ROOT
from tests.support.services import check_services

CERTIFICATES = "/etc/ssl/certs"

pytestmark = pytest.mark.timeout(1800)


class Image(NamedTuple):
    folder: str
    user: str
    environment: dict


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    # A store of its own, so that the stand-in never shadows the real base image.
    store = tmp_path_factory.mktemp("buildah")
    program = ["buildah", "--storage-driver=vfs", f"--root={store}/root", f"--runroot={store}/run"]

    def buildah(*words):
        return subprocess.run(
            [*program, *words], check=True, text=True, stdout=subprocess.PIPE
        ).stdout.strip()

    (base_name,) = set(re.findall(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
    base = buildah("from", "scratch")
    buildah("add", base, ROOT / ".image_cache/base.tar", "/")
    buildah("config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", base)
    # With the mount below, pip trusts what this machine trusts.
    buildah("config", f"--env=PIP_CERT={CERTIFICATES}/ca-certificates.crt", base)
    buildah("commit", "--rm", "--quiet", base, base_name)
    build = ["build", "--isolation=chroot", "--pull-never", f"--volume={CERTIFICATES}:{CERTIFICATES}:ro"]
    subprocess.run([*program, *build, "--tag=primex:local", ROOT], check=True)

    config = json.loads(buildah("inspect", "--type=image", "primex:local"))["OCIv1"]["config"]
    folder = buildah("mount", buildah("from", "--pull-never", "primex:local"))
    subprocess.run(["du", "--summarize", "--human-readable", "venv"], cwd=folder, check=True)
    yield Image(folder, config["User"], dict(entry.split("=", 1) for entry in config["Env"]))
    buildah("rm", "--all")
    buildah("rmi", "--all", "--force")


@pytest.mark.parametrize("awkward", [False, True])
def test_the_services_run_from_the_image_and_give_the_estimates_of_simulate(start, image, awkward):
    assert image.user not in ("", "0", "root")
    # As an engine does, fill each new volume from the image, with its owner and mode.
    subprocess.run(["cp", "--archive", f"{image.folder}/keys", f"{image.folder}/results", "."], check=True)
    as_user = ["setpriv", f"--reuid={image.user}", "--regid=primex", "--clear-groups"]
    unprivileged = ["--inh-caps=-all", "--bounding-set=-all", "--no-new-privs"]
    check_services(start, awkward, [*as_user, *unprivileged], image.environment, image.folder)
