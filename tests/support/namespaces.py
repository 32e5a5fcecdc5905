"""Hosts in network namespaces of their own, joined by a switch in one more. None has a route elsewhere."""

import json
import secrets
import subprocess


class Network:
    def __init__(self, ip, nft):
        self._ip, self._nft, self._prefix = ip, nft, f"tagma-{secrets.token_hex(4)}"
        self._made, self.addresses = [], {}

    def make_switch(self):
        self._make("switch")
        self._configure("switch", "link add wire up type bridge")

    def add(self, host):
        self._make(host)
        # From the range that is set aside for documentation.
        self.addresses[host] = address = f"192.0.2.{len(self.addresses) + 1}"
        self._configure(
            "switch",
            f"link add {host} type veth peer name eth0 netns {self._prefix}-{host}",
            f"link set {host} master wire up",
        )
        self._configure(host, f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up")

    def on(self, host):
        """The words that make a command run on a host."""
        assert host in self._made
        return [self._ip, "netns", "exec", f"{self._prefix}-{host}"]

    def unplug(self, host):
        self._configure("switch", f"link set {host} down")

    def plug(self, host):
        self._configure("switch", f"link set {host} up")

    def filter(self, host, rule):
        """Apply an nftables rule, which must have a counter, to the packets that reach a host."""
        chain = f"chain input {{\ntype filter hook input priority 0\n{rule}\n}}"
        _run(*self.on(host), self._nft, "--file", "-", script=f"table inet faults {{\n{chain}\n}}")

    def heal(self, host):
        """Take the host's rule away. Returns how many packets it caught."""
        listing = json.loads(_run(*self.on(host), self._nft, "--json", "list", "table", "inet", "faults"))
        _run(*self.on(host), self._nft, "delete", "table", "inet", "faults")
        (rule,) = [entry["rule"] for entry in listing["nftables"] if "rule" in entry]
        return sum(part["counter"]["packets"] for part in rule["expr"] if "counter" in part)

    def close(self):
        for host in self._made:
            _run(self._ip, "netns", "delete", f"{self._prefix}-{host}")

    def _make(self, host):
        _run(self._ip, "netns", "add", f"{self._prefix}-{host}")
        self._made.append(host)

    def _configure(self, host, *commands):
        _run(*self.on(host), self._ip, "-batch", "-", script="\n".join(commands))


def _run(*command, script=""):
    done = subprocess.run(command, input=f"{script}\n", capture_output=True, text=True, timeout=120)
    if done.returncode:
        raise OSError(f"{' '.join(command)}: {done.stderr.strip()}")
    return done.stdout
