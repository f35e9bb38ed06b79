import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT, UV, audit, environment, tool
from tests.support.kafka import SERVICES
from wattfare_services.runtime.monitoring.server import DEFAULT_PORTS

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", "")


@pytest.mark.parametrize(
    "arguments",
    [
        "check config deploy/prometheus/prometheus.yml",
        "check config deploy/prometheus/serve.yml",
        "test rules tests/deploy/alerts_test.yml",
    ],
)
def test_promtool_passes(arguments):
    done = subprocess.run([tool("promtool"), *arguments.split()], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_lasting_service_is_pinned_checked_restarted_and_local(compose):
    for name in (*SERVICES, "web", "gateway", "connectors", "kafka", "prometheus", "grafana"):
        service = compose[name]
        assert (
            re.search(r":v?\d+\.\d+\.\d+$", service["image"])
            or service["image"] == "wattfare:local"
        )
        assert service["healthcheck"]["test"]
        assert service["restart"] == "unless-stopped"
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
    for service in compose.values():
        binds = [v["source"] for v in service.get("volumes", []) if v["type"] == "bind"]
        assert all(Path(source).exists() for source in binds)


def test_workers_can_be_scaled_and_prometheus_looks_for_each_replica(compose):
    jobs = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())["scrape_configs"]
    found = {job["job_name"]: job["dns_sd_configs"][0] for job in jobs}
    for name, port in DEFAULT_PORTS.items():
        assert not {"ports", "container_name", "user"} & compose[name].keys()
        assert compose[name]["image"] == compose["intake"]["image"]
        assert (found[name]["names"], found[name]["type"], found[name]["port"]) == (
            [name],
            "A",
            port,
        )
        assert f":{port}/healthz" in compose[name]["healthcheck"]["test"][-1]
    assert re.findall(r"^USER (\d+)", DOCKERFILE, re.M) == ["10001"]


def test_grafana_opens_on_the_site_dashboard_and_no_password_signs_in(compose):
    settings = compose["grafana"]["environment"]
    mounts = {v["target"]: Path(v["source"]) for v in compose["grafana"]["volumes"]}
    (provider,) = mounts["/etc/grafana/provisioning/dashboards"].iterdir()
    (source,) = mounts["/etc/grafana/provisioning/datasources"].iterdir()
    folder = yaml.safe_load(provider.read_text())["providers"][0]["options"]["path"]
    boards = {f"{folder}/{path.name}": path.read_text() for path in mounts[folder].iterdir()}
    home = json.loads(boards[settings["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]])
    assert (home["title"], len(boards)) == ("Site", 2)
    uid = yaml.safe_load(source.read_text())["datasources"][0]["uid"]
    for text in boards.values():
        assert {panel["datasource"]["uid"] for panel in json.loads(text)["panels"]} == {uid}
    assert settings["GF_AUTH_ANONYMOUS_ORG_ROLE"] == "Viewer"
    assert (settings["GF_AUTH_BASIC_ENABLED"], settings["GF_AUTH_DISABLE_LOGIN_FORM"]) == (
        "false",
        "true",
    )


@pytest.mark.slow
def test_the_dockerfile_s_install_steps_work_on_just_the_files_that_it_copies(tmp_path):
    allowed = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    (build := tmp_path / "build").mkdir()
    for line in DOCKERFILE.split("\nFROM ")[0].splitlines():
        step, _, rest = line.partition(" ")
        if step == "COPY":
            *sources, target = rest.split()
            assert set(sources) <= allowed
            for source in sources:
                copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
                copy(ROOT / source, build / target)
        elif step == "RUN":
            command = re.sub("^python", shlex.quote(sys.executable), rest)
            command = command.replace("/opt/wattfare", str(tmp_path / "opt"))
            subprocess.run(command, shell=True, cwd=build, check=True)
            if "-m venv" in command:
                # pip would take minutes to unpack and compile the same pinned libraries.
                libraries = ["-r", "pyproject.toml", "-c", "constraints.txt"]
                python = tmp_path / "opt/bin/python"
                subprocess.run(
                    [UV, "pip", "install", "-p", python, *libraries], cwd=build, check=True
                )
    shutil.rmtree(build)
    for command in (
        ["wattfare", "replay", "sample", "--to", "2022-01-05"],
        [
            "python",
            "-c",
            "import sklearn.linear_model, xgboost, wattfare_services.runtime.kafka.process",
        ],
        [
            "python",
            "-c",
            "import cvxpy; "
            "cvxpy.Problem(cvxpy.Minimize(cvxpy.Variable(nonneg=True))).solve('HIGHS')",
        ],
    ):
        program = tmp_path / "opt/bin" / command[0]
        subprocess.run([program, *command[1:]], cwd=tmp_path, env=environment(), check=True)
    audit.check_bill(tmp_path / "out")


def test_git_on_windows_leaves_a_script_s_line_ends_as_they_are(tmp_path):
    for name in (".gitattributes", "deploy/copy-file.sh"):
        shutil.copy(ROOT / name, tmp_path)
    git = [tool("git"), "-C", tmp_path, "-c", "core.autocrlf=true"]
    for arguments in (["init"], ["add", "."]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    checked_out = subprocess.check_output([*git, "cat-file", "--filters", ":copy-file.sh"])
    assert checked_out.startswith(b"#!")
    assert b"\r" not in checked_out
