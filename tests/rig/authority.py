"""A certificate authority whose certificates have any dates."""

import shutil
import time

from .nodes import run

DAY = 86400
SETTINGS = """
[ca]
default_ca = own
[own]
database = index
new_certs_dir = .
rand_serial = yes
unique_subject = no
default_md = sha256
default_crl_days = 30
policy = names
[names]
commonName = supplied
[authority]
basicConstraints = critical, CA:TRUE
[holder]
basicConstraints = CA:FALSE
subjectAltName = IP:127.0.0.1
"""


class Authority:
    """A validity is a pair of offsets from now, in seconds."""

    def __init__(self, directory, validity=(-DAY, 365 * DAY)):
        self.directory, self.certificate = directory, directory / "ca-cert.pem"
        directory.mkdir()
        (directory / "settings").write_text(SETTINGS)
        (directory / "index").touch()
        self._sign(directory / "ca", directory.name, validity, "authority", "-selfsign")

    def _openssl(self, *arguments):
        run("openssl", *arguments, cwd=self.directory)

    def _ca(self, *arguments):
        self._openssl("ca", "-batch", "-config", "settings", "-keyfile", "ca-key.pem", *arguments)

    def _sign(self, stem, name, validity, extensions, *signer):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{stem}-key.pem", "-out", "request"]
        self._openssl("req", "-new", *key, *files, "-subj", f"/CN={name}")
        start, end = (
            time.strftime("%Y%m%d%H%M%SZ", time.gmtime(time.time() + s)) for s in validity
        )
        dates = ["-startdate", start, "-enddate", end]
        files = ["-in", "request", "-out", f"{stem}-cert.pem"]
        self._ca(*signer, *dates, *files, "-extensions", extensions, "-notext")

    def issue(self, directory, role, validity=(-DAY, 365 * DAY)):
        """Fills `directory` as nbdkit or libnbd expects, and returns it."""
        directory.mkdir(exist_ok=True)
        shutil.copy(self.certificate, directory)
        self._sign(directory / role, role, validity, "holder", "-cert", self.certificate)
        return directory

    def revoke(self, certificate, list_path):
        self._ca("-cert", self.certificate, "-revoke", certificate)
        self._ca("-cert", self.certificate, "-gencrl", "-out", list_path)
