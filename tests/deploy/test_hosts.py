"""The manual's walk-throughs for separate hosts and for systemd. Each host is a folder."""

import re
import shlex

import pytest

from tests.support.deployment import AGENTS, assert_correct, blocks, checkout, holdings, on_loopback, start

HOSTS = ["coordinator.example", *(f"{name}.example" for name in AGENTS)]
STAND_INS = """
set -euo pipefail
scp() {
    local words=()
    for word; do words+=("$(sed -E 's|^([^/:]+):|../\\1/|' <<< "$word")"); done
    cp "${words[@]}"
}
chown() { test -e "${@: -1}"; }
systemctl() { echo "${@: -1}" > enabled; }
"""


@pytest.fixture
def shell(site, address):
    checkout(site.folder / "your machine")
    for host in HOSTS:
        (site.folder / host).mkdir()

    def run(host, script):
        script = on_loopback(script, {"coordinator.example:7070": address})
        return start(site, site.folder / host, "bash", "-c", STAND_INS + script)

    return run


def hosts_of(block):
    place = re.match(r"# on (.*)\n", block)[1]
    return re.findall(r"\S+\.example", place) or [place]


def assert_each_host_has_only_its_own(folder, data_of):
    assert [holdings(folder / host) for host in HOSTS] == [
        ({"server"}, {"validation.npz"}),
        *(({name}, {data_of(name)}) for name in AGENTS),
    ]


def test_the_walk_through_for_separate_hosts_trains_the_model(site, shell):
    *before, server, agent, fetch = blocks("Separate hosts")
    for block in before:
        for host in hosts_of(block):
            shell(host, block).succeeds()
    assert_each_host_has_only_its_own(site.folder, lambda _: "rows.npz")
    assert not (site.folder / "your machine/certs/agent-0/key.pem").exists()

    # With exec, the process that the test holds, and kills if it fails, is Tagma's and not the shell's.
    running = [
        shell(host, block.replace("\ntagma ", "\nexec tagma "))
        for block in (server, agent)
        for host in hosts_of(block)
    ]
    for process in running:
        process.succeeds()
    assert '"completed"' in shell(*hosts_of(fetch), fetch).succeeds().output
    assert_correct(site.folder / "your machine/result", [site.folder / host / "run" for host in HOSTS[1:]])


def under(root, text):
    return re.sub(r"(?<![\w/])/(etc|var)/", rf"{root}/\1/", text)


def enabled_unit(root):
    """The working directory and the command of the unit that a host has enabled."""
    template, at, instance = (root / "enabled").read_text().strip().partition("@")
    text = (root / f"etc/systemd/system/{template}{at}.service").read_text()
    text = text.replace("\\\n", " ").replace("%i", instance).replace("=-/", "=/")
    unit = dict(re.findall(r"^(\w+)=(.*)", text, re.MULTILINE))
    # Under ProtectSystem=strict, nothing else may be written.
    assert f"--out /var/lib/{unit['StateDirectory']} " in unit["ExecStart"]

    file = root / unit["EnvironmentFile"].lstrip("/")
    lines = [unit["Environment"], *(file.read_text().splitlines() if file.exists() else [])]
    variables = dict(line.split("=", 1) for line in lines)
    command = re.sub(r"\$\{?(\w+)\}?", lambda it: variables.get(it[1], ""), unit["ExecStart"])
    return root / unit["WorkingDirectory"].lstrip("/"), command.removeprefix("/opt/tagma/bin/")


def test_the_units_train_the_model_once_installed_as_the_manual_says(site, shell, address):
    prepare, server, agent = blocks("systemd")
    shell("your machine", prepare).succeeds()
    installs = [server, *(agent.replace("agent-0", name) for name in AGENTS)]
    for host, block in zip(HOSTS, installs, strict=True):
        (site.folder / host / "etc/systemd/system").mkdir(parents=True)
        shell(host, under(".", block)).succeeds()
    assert_each_host_has_only_its_own(site.folder, lambda name: f"{name}.npz")

    running = []
    for host in HOSTS:
        folder, command = enabled_unit(site.folder / host)
        words = shlex.split(on_loopback(command, {"coordinator.example:7070": address}))
        running.append(start(site, folder, *(under(site.folder / host, word) for word in words)))
    for process in running:
        process.succeeds()
    names = ["server", *AGENTS]
    outs = [site.folder / host / "var/lib/tagma" / name for host, name in zip(HOSTS, names, strict=True)]
    assert_correct(outs[0], outs[1:])
