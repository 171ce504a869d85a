"""The manifest matches the Kubernetes schema and contains a valid config. No cluster is used."""

import subprocess

import kubernetes_validate
import yaml
from conftest import BINARY, HERE


def test_the_manifest_is_valid(tmp_path):
    objects = list(yaml.safe_load_all((HERE.parent / "deploy/kubernetes.yaml").read_text()))
    for each in objects:
        kubernetes_validate.validate(each, "1.37", strict=True)
    config = objects[0]["data"]["keyward.yaml"].replace("/var/lib/keyward", str(tmp_path))
    (tmp_path / "keyward.yaml").write_text(config)
    (tmp_path / "password").write_text("a-long-password")
    check = subprocess.run([BINARY, "check"], cwd=tmp_path, capture_output=True, text=True)
    assert (check.returncode, check.stderr) == (0, "")
