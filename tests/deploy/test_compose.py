"""The compose file's own commands, each in a folder that has its mounts and nothing else."""

import re
import shlex
import shutil
from contextlib import ExitStack

import numpy as np
import pytest
import yaml

import tagma
from tests.support.deployment import (
    AGENTS,
    DEPLOY,
    assert_correct,
    holdings,
    on_loopback,
    solution_in_memory,
    start,
)
from tests.support.image import stage
from tests.support.processes import ROOT, reserved_port

SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
PARTIES = [name for name in SERVICES if name != "setup"]


def image_of(service):
    (target,) = [
        it["build"]["target"] for it in SERVICES.values() if "build" in it and it["image"] == service["image"]
    ]
    return stage(target)


def mounts_of(service):
    """Each volume's name, where it is mounted, and whether that is read-only."""
    return [(*mount.split(":")[:2], mount.endswith(":ro")) for mount in service["volumes"]]


def container(folder, name):
    """The service's working directory, with links in the place of mounts."""
    image, home = image_of(SERVICES[name]), folder / name
    home.mkdir()
    for source in image.copied:
        shutil.copy(ROOT / source, home)
    for volume, target, _ in mounts_of(SERVICES[name]):
        (source := folder / "volumes" / volume).mkdir(parents=True, exist_ok=True)
        (link := home / target.removeprefix(f"{image.workdir}/")).parent.mkdir(parents=True, exist_ok=True)
        assert link.is_relative_to(home)
        link.symlink_to(source)
    return home


def read_only_content(folder):
    volumes = [volume for name in PARTIES for volume, _, frozen in mounts_of(SERVICES[name]) if frozen]
    files = [file for volume in volumes for file in (folder / "volumes" / volume).rglob("*")]
    return {file: file.read_bytes() for file in files if file.is_file()}


@pytest.fixture
def places():
    """A loopback address for each service that listens."""
    with ExitStack() as held:
        yield {
            f"{name}:{match[1]}": f"127.0.0.1:{held.enter_context(reserved_port()).getsockname()[1]}"
            for name, service in SERVICES.items()
            if (match := re.search(r"--listen 0\.0\.0\.0:(\d+)", service["command"]))
        }


def test_the_services_train_the_model_under_attack_each_with_only_its_own_key_and_data(site, places):
    homes = {name: container(site.folder, name) for name in SERVICES}

    def up(name):
        service = SERVICES[name]
        command = [*image_of(service).entrypoint, *shlex.split(on_loopback(service["command"], places))]
        return start(site, homes[name], *command, env=service.get("environment"))

    up("setup").succeeds()
    assert {name: holdings(homes[name]) for name in PARTIES} == {
        "coordinator": ({"server"}, {"validation.npz"}),
        "adversary": ({"adversary"}, set()),
        **{name: ({name}, {f"{name}.npz"}) for name in AGENTS},
    }
    prepared = read_only_content(site.folder)

    # Compose promises no order among the parties. This is the worst: each before the one that it dials.
    running = [up(name) for name in AGENTS]
    for agent in running:
        agent.wait_for("waiting for the coordinator")
    running.append(up("adversary"))
    running[-1].address()
    running.append(up("coordinator"))
    for process in running:
        process.succeeds()
    assert_correct(homes["coordinator"] / "out", [homes[name] / "out" for name in AGENTS], attacked=True)
    assert read_only_content(site.folder) == prepared

    # Every `up` runs the setup again, and a run resumes only with the same keys and data.
    up("setup").succeeds()
    assert read_only_content(site.folder) == prepared


def test_the_attack_changes_the_result_and_ruins_an_undefended_run():
    assert np.abs(solution_in_memory(True) - solution_in_memory(False)).max() > 1e-3
    changes = {"protocol.aggregator": "mean", "protocol.rounds": 10}
    undefended = tagma.run(DEPLOY / "job.toml", transport="memory", changes=changes)
    assert undefended.summary["metrics"]["accuracy"] < 0.3


def test_every_volume_is_mounted_on_a_folder_that_the_images_user_owns():
    for service in SERVICES.values():
        assert {target for _, target, _ in mounts_of(service)} <= image_of(service).owned


def test_parties_wait_for_the_setup_and_share_no_volume():
    for name in PARTIES:
        assert SERVICES[name]["depends_on"]["setup"]["condition"] == "service_completed_successfully"
    volumes = [volume for name in PARTIES for volume, _, _ in mounts_of(SERVICES[name])]
    assert len(volumes) == len(set(volumes))


def test_each_party_shares_a_network_with_the_one_it_dials_and_the_victim_none_with_the_coordinator():
    networks = {name: set(SERVICES[name]["networks"]) for name in PARTIES}
    for name in ["adversary", *AGENTS]:
        assert networks[name] & networks[re.search(r"--connect (\S+):", SERVICES[name]["command"])[1]]
    assert not networks["agent-4"] & networks["coordinator"]
