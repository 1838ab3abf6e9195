"""Test hosts: network namespaces on a bridge of their own, with no way out of it."""

import os
import secrets
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

needs_namespaces = pytest.mark.skipif(
    not (hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("ip") and shutil.which("nft"))
    or subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode != 0,
    reason="network namespaces need root, iproute2 and nftables",
)


class Lan:
    def __init__(self, hosts, folder):
        prefix = f"px{secrets.token_hex(3)}"
        self.switch, self._folder = f"{prefix}-switch", Path(folder)
        self._spaces = {host: f"{prefix}-{k}" for k, host in enumerate(hosts)}
        self.addresses = {host: f"10.77.0.{k + 1}" for k, host in enumerate(hosts)}

    def __enter__(self):
        (self._folder / "root").mkdir()
        names = {"localhost": "127.0.0.1", **self.addresses}
        (self._folder / "hosts").write_text("".join(f"{address} {host}\n" for host, address in names.items()))
        try:
            _ip(None, *(f"netns add {space}" for space in (self.switch, *self._spaces.values())))
            _ip(self.switch, "link add lan type bridge", "link set lan up")
            for k, (host, space) in enumerate(self._spaces.items()):
                _ip(
                    self.switch,
                    f"link add p{k} type veth peer name eth0 netns {space}",
                    f"link set p{k} master lan up",
                )
                _ip(
                    space,
                    f"addr add {self.addresses[host]}/24 dev eth0",
                    "link set eth0 up",
                    "link set lo up",
                )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for space in (*self._spaces.values(), self.switch):
            subprocess.run(["ip", "netns", "delete", space], capture_output=True)

    def on(self, host, mounts=(), image=None):
        """The words that run a command on a host, where the others' names resolve.

        Each of `mounts` is (source, top-level target, writable). They go in a private copy of the root,
        or on `image`, the folder of an image's files, which is then the root and read-only.
        """
        root = self._folder / "root"
        targets = [target for _, target, _ in mounts]
        if image:
            script = [f"mount --bind {image} {root}", f"cd {root}", "touch etc/hosts"]
            script += ["mount -t proc none proc", "mount --rbind /dev dev"]
        else:
            script = [f"mount -t tmpfs none {root}", f"cd {root}"]
            for top in Path("/").iterdir():
                if top.is_symlink():
                    script.append(f"ln -s {top.readlink()} {top.name}")
                elif top.is_dir() and str(top) not in targets:
                    script.append("mkdir .{0}; mount --rbind {0} .{0}".format(shlex.quote(str(top))))
        for source, target, writable in mounts:
            script.append(f"{'mkdir -p' if Path(source).is_dir() else 'touch'} .{target}")
            script.append(f"mount --bind {'' if writable else '-o ro'} {source} .{target}")
        script.append(f"mount --bind {self._folder}/hosts etc/hosts")
        if image:
            script.append(f"mount -o remount,bind,ro {root}")
        script.append(f'exec chroot . env --chdir={"/" if image else Path.cwd()} "$@"')
        return [
            "ip",
            "netns",
            "exec",
            self._spaces[host],
            "unshare",
            "--mount",
            "sh",
            "-ec",
            "\n".join(script),
            "sh",
        ]

    def cut(self, a, b):
        other = self.addresses[b]
        rules = f"""table inet cut {{
            chain in {{ type filter hook input priority 0; ip saddr {other} drop; }}
            chain out {{ type filter hook output priority 0; ip daddr {other} drop; }}
        }}\n"""
        self._nft(a, rules)

    def heal(self, host):
        self._nft(host, "flush ruleset\n")

    def _nft(self, host, rules):
        subprocess.run(
            ["ip", "netns", "exec", self._spaces[host], "nft", "-f", "-"], input=rules, text=True, check=True
        )


def _ip(space, *commands):
    subprocess.run(
        ["ip", *(["-n", space] if space else []), "-batch", "-"],
        input="\n".join(commands),
        text=True,
        check=True,
    )
