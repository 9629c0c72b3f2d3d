"""TLS keys and certificates: checked ahead, renewed live, and good for a long connection."""

import os
import shutil
import signal
import socket
import ssl
import struct
import subprocess

import pytest
from rig.authority import DAY, Authority
from rig.host import problems, try_connect
from rig.nodes import DORMOUSE, Node, wait_for
from rig.servers import on_both_servers


class Site:
    """A node that asks for certificates, their authority, and one client's."""

    def __init__(self, rig):
        self.rig, self.authority = rig, Authority(rig.directory / "authority")
        self.server = self.authority.issue(rig.directory / "server", "server")
        self.client = self.authority.issue(rig.directory / "client", "client")
        self.node = Node(rig, "a", node={"tls_certificates": "server"})
        self.node.do("format")

    def connect(self, client=None):
        uri = self.node.uri().replace("nbd:", "nbds:")
        return try_connect(f"{uri}?tls-certificates={client or self.client}")

    def connect_with_openssl(self, context=None):
        """Returns a socket that is ready for requests."""
        host, port = self.node.node["listen"].split(":")
        plain = socket.create_connection((host, int(port)))
        plain.recv(18, socket.MSG_WAITALL)
        plain.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 5, 0))
        plain.recv(20, socket.MSG_WAITALL)
        context = context or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self.client / "ca-cert.pem")
        context.load_cert_chain(self.client / "client-cert.pem", self.client / "client-key.pem")
        secure = context.wrap_socket(plain, server_hostname=host)
        secure.sendall(struct.pack(">8sII4s", b"IHAVEOPT", 1, 4, b"data"))
        assert len(secure.recv(10)) == 10
        return secure

    def await_problems(self, *kinds):
        wait_for(lambda: set(problems(self.node)) == set(kinds), what=self.node.status)
        return " ".join(problems(self.node).values())


@pytest.fixture
def site(rig):
    return Site(rig)


@on_both_servers
def test_the_cipher_is_one_that_needs_no_change_of_keys_unless_the_client_lacks_it(site):
    site.node.start()
    assert site.connect_with_openssl().cipher()[0] == "TLS_CHACHA20_POLY1305_SHA256"
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("AESGCM")
    assert "AES" in site.connect_with_openssl(context).cipher()[0]


@pytest.mark.skipif("DORMOUSE_LONG_TESTS" not in os.environ, reason="takes several minutes")
def test_a_connection_carries_more_than_2_to_the_24_records(site):
    site.node.node["threads"] = 2
    site.node.save()
    site.node.start()
    secure, batch = site.connect_with_openssl(), 512
    requests = struct.pack(">IHHQQI", 0x25609513, 0, 0, 7, 0, 1) * batch
    replies = secure.makefile("rb")
    # Each reply is a record.
    for _ in range(2**24 // batch + 100):
        secure.sendall(requests)
        assert replies.read(17 * batch) == struct.pack(">IIQB", 0x67446698, 0, 7, 0) * batch


@on_both_servers
def test_a_new_authority_and_a_revocation_apply_on_reload_and_break_no_session(rig, site):
    site.node.start()
    sessions = [site.connect()]
    assert "TLS" not in site.node.do("reload")
    successor = Authority(rig.directory / "successor")
    successor.issue(site.server, "server")
    newcomer = successor.issue(rig.directory / "newcomer", "client")
    assert site.connect() and not site.connect(newcomer)

    assert "Reloaded the TLS certificates" in site.node.do("reload")
    sessions.append(site.connect(newcomer))
    shutil.copy(successor.certificate, site.client)
    assert not site.connect()

    successor.revoke(newcomer / "client-cert.pem", site.server / "ca-crl.pem")
    site.node.process.send_signal(signal.SIGHUP)
    wait_for(lambda: not site.connect(newcomer))
    assert site.connect(successor.issue(rig.directory / "third", "client"))
    for session in sessions:
        session.flush()


def test_broken_certificates_are_foreseen_by_check_and_refused_by_reload(site):
    strangers_key = (site.client / "client-key.pem").read_text()
    faults = [
        ("server-key.pem", None),
        ("server-key.pem", strangers_key),
        ("server-cert.pem", None),
        ("server-cert.pem", (site.server / "server-cert.pem").read_text()[:200]),
        ("ca-cert.pem", ""),
        ("ca-crl.pem", "not a list"),
    ]

    def each_fault():
        for name, content in faults:
            path = site.server / name
            good = path.read_text() if path.exists() else None
            path.unlink() if content is None else path.write_text(content)
            yield name
            path.unlink() if good is None else path.write_text(good)

    for name in each_fault():
        check = subprocess.run([DORMOUSE, "check", "-c", site.node.path], capture_output=True)
        assert check.returncode != 0 and name in check.stdout.decode()
        assert name in site.node.do("serve", fails=True)
    site.node.start()
    for name in each_fault():
        refusal = site.node.do("reload", fails=True)
        assert name in refusal and "stay in use" in refusal
        assert site.connect()


def test_certificates_are_reported_before_and_after_they_expire(rig, site):
    site.authority.issue(site.server, "server", (-2 * DAY, -DAY))
    site.node.start()
    assert "server-cert.pem expired on" in site.await_problems("certificate-expired")

    def renew(validity, *kinds):
        site.authority.issue(site.server, "server", validity)
        site.node.do("reload")
        return site.await_problems(*kinds)

    renew((-350 * DAY, 15 * DAY))
    assert "expires on" in renew((-350 * DAY, 13 * DAY), "certificate-expiring")
    renew((-7 * DAY, 3 * DAY))
    assert "not valid before" in renew((DAY, 9 * DAY), "certificate-expired")
    renew((-9 * DAY, DAY), "certificate-expiring")
    # Time passes, and a renewal that has not been loaded does not count.
    site.authority.issue(site.server, "server", (-DAY, 3))
    site.node.do("reload")
    site.authority.issue(site.server, "server")
    site.await_problems("certificate-expired")

    Authority(rig.directory / "old", (-350 * DAY, DAY)).issue(site.server, "server")
    site.node.do("reload")
    assert "ca-cert.pem expires on" in site.await_problems("certificate-expiring")


@on_both_servers
def test_keys_are_checked_ahead_and_a_broken_file_leaves_the_old_ones(rig):
    old, new = (f"{user}:{os.urandom(32).hex()}\n" for user in ("old", "new"))
    keys, clients = rig.directory / "keys.psk", rig.directory / "clients.psk"
    clients.write_text(old + new)
    node = Node(rig, "a", node={"tls_psk": str(keys)})
    node.do("format")

    def connect_as(user):
        return try_connect(
            node.uri().replace("nbd://", f"nbds://{user}@") + f"?tls-psk-file={clients}"
        )

    for content, cause in [("", "no key"), (old + "new:secret\n", "line 2"), ("abc\n", "line 1")]:
        keys.write_text(content)
        refusal = node.do("serve", fails=True)
        assert "node.tls_psk" in refusal and cause in refusal and "secret" not in refusal

    keys.write_text("# The hosts\n\n" + old)
    node.start()
    session = connect_as("old")
    assert not connect_as("new")
    keys.write_text(new + "half a line")
    assert "line 2" in node.do("reload", fails=True)
    assert connect_as("old") and not connect_as("new")
    keys.write_text(new)
    assert not connect_as("old")
    assert "Reloaded 1 TLS key" in node.do("reload")
    assert connect_as("new")
    session.flush()
