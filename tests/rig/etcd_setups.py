"""What installations put around etcd: users, certificates, slow links and proxies."""

import base64
import http.client
import http.server
import json
import math
import socket
import ssl
import threading
import time

from .nodes import run


def port_of(url):
    return int(url.rsplit(":", 1)[1])


def post(url, path, body, context=None, headers=None):
    """Returns the HTTP status and the body."""
    options = {"context": context} if context else {}
    kind = http.client.HTTPSConnection if context else http.client.HTTPConnection
    connection = kind("127.0.0.1", port_of(url), timeout=60, **options)
    try:
        connection.request("POST", path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def require_users(etcd, password, context=None):
    """Turns authentication on, with a user "dormouse" that may use only Dormouse's keys."""
    key, end = (base64.b64encode(text).decode() for text in (b"/dormouse/", b"/dormouse0"))
    permission = {"permType": "READWRITE", "key": key, "range_end": end}
    steps = [
        step
        for name in ("root", "dormouse")
        for step in [
            ("user/add", {"name": name, "password": password}),
            ("role/add", {"name": name}),
            ("user/grant", {"user": name, "role": name}),
        ]
    ]
    for path, body in [
        *steps,
        ("role/grant", {"name": "dormouse", "perm": permission}),
        ("enable", {}),
    ]:
        status, answer = post(etcd.url, f"/v3/auth/{path}", json.dumps(body), context)
        assert status == 200, answer


class Authority:
    """A certificate authority that keeps its files in the rig's directory."""

    def __init__(self, rig, name="ca"):
        self.directory = rig.directory
        self.cert, self.key = self.make(name, f"/CN={name}")

    def make(self, name, subject, *options):
        cert, key = (str(self.directory / f"{name}.{suffix}") for suffix in ("crt", "key"))
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split()
        run(*request, "-subj", subject, "-keyout", key, "-out", cert, *options)
        return cert, key

    def issue(self, name, subject):
        """Returns the paths of a certificate for this machine, and of its key."""
        names = "subjectAltName=IP:127.0.0.1,DNS:localhost"
        return self.make(name, subject, "-CA", self.cert, "-CAkey", self.key, "-addext", names)

    def etcd_arguments(self):
        cert, key = self.issue("etcd", "/O=etcd")
        options = {"cert-file": cert, "key-file": key, "trusted-ca-file": self.cert}
        return ["--client-cert-auth", *(f"--{name}={path}" for name, path in options.items())]

    def client_context(self):
        context = ssl.create_default_context(cafile=self.cert)
        context.load_cert_chain(*self.issue("client", "/O=client"))
        return context


class Relay:
    """Passes TCP on to a URL's port, and holds what comes back for `delay` seconds."""

    def __init__(self, rig, url):
        self.delay, self.to = 0, port_of(url)
        self.listener = socket.create_server(("127.0.0.1", rig.port()))
        self.url = f"{url.rsplit(':', 1)[0]}:{self.listener.getsockname()[1]}"
        self.connections = 0
        self.first_live_connection = 0

    def __enter__(self):
        threading.Thread(target=self.accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def forget_connections(self):
        """Drops all further traffic on those that are open, as a restarted firewall does."""
        self.first_live_connection = self.connections

    def cut(self):
        self.first_live_connection = math.inf

    def accept(self):
        while True:
            try:
                near, far = self.listener.accept()[0], socket.socket()
            except OSError:
                return
            if far.connect_ex(("127.0.0.1", self.to)):
                near.close()
                far.close()
                continue
            for ends in ((near, far, False), (far, near, True)):
                arguments = (*ends, self.connections)
                threading.Thread(target=self.pump, args=arguments, daemon=True).start()
            self.connections += 1

    def pump(self, source, sink, replies, number):
        try:
            while data := source.recv(1 << 16):
                time.sleep(self.delay if replies else 0)
                if number >= self.first_live_connection:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)
        except OSError:
            pass


class Http1Proxy(http.server.ThreadingHTTPServer):
    """A reverse proxy that knows no HTTP/2, and closes the connection after each answer."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            status, answer = post(self.server.to, self.path, body, headers=dict(self.headers))
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        def log_message(self, *_):
            pass

    def __init__(self, rig, etcd, certificate=None):
        super().__init__(("127.0.0.1", rig.port()), self.Handler)
        self.to = etcd.url
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
