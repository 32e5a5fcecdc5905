"""A job's own certificate authority."""

import ipaddress
import re
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from tagma_core.errors import UsageError, one_line
from tagma_core.files import make_folder, replacing
from tagma_core.names import AUTHORITY, COORDINATOR
from tagma_proto.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    certificate_pem,
    gateway_host,
    hosts_of,
    key_pem,
    read_certificate,
    read_key,
)

LOOPBACK = ("localhost", "127.0.0.1", "::1")
AUTHORITY_DAYS, CERTIFICATE_DAYS = 3650, 365
# Hosts' clocks differ, and a new certificate should work on all of them at once.
_CLOCK_SKEW = timedelta(days=1)


@dataclass(frozen=True)
class Role:
    """What a certificate may do: serve under `hosts`, and dial if `dials`."""

    hosts: tuple[str, ...] = ()
    dials: bool = True

    @classmethod
    def coordinator(cls, hosts: Sequence[str]) -> "Role":
        return cls(tuple(dict.fromkeys(str(_general_name(host).value) for host in hosts)), dials=False)

    @classmethod
    def gateway(cls, name: str) -> "Role":
        return cls((gateway_host(name),))


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def open(cls, folder: Path) -> "Authority":
        """The authority in a folder, made now if there is none."""
        if (folder / AUTHORITY_FILE).exists():
            return cls(read_certificate(folder / AUTHORITY_FILE), read_key(folder / KEY_FILE))
        key, name = new_key(), _subject(f"Tagma authority {secrets.token_hex(8)}")
        builder = _builder(name, name, key.public_key(), AUTHORITY_DAYS, is_authority=True)
        authority = cls(builder.sign(key, hashes.SHA256()), key)
        _write(folder, {KEY_FILE: key_pem(key), AUTHORITY_FILE: certificate_pem(authority.certificate)})
        return authority

    def certify(
        self, name: str, role: Role, key: ec.EllipticCurvePublicKey, days: float = CERTIFICATE_DAYS
    ) -> x509.Certificate:
        builder = _builder(_subject(name), self.certificate.subject, key, days, is_authority=False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH] if role.dials else []
        if role.hosts:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            builder = builder.add_extension(
                x509.SubjectAlternativeName(map(_general_name, role.hosts)), False
            )
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), False).add_extension(issuer, False)
        return builder.sign(self.key, hashes.SHA256())

    def issue(self, folder: Path, name: str, role: Role, days: float = CERTIFICATE_DAYS) -> None:
        """Write an identity. A key that the folder has already is kept."""
        key = read_key(folder / KEY_FILE) if (folder / KEY_FILE).exists() else new_key()
        files = {KEY_FILE: key_pem(key), AUTHORITY_FILE: certificate_pem(self.certificate)}
        _write(
            folder,
            {**files, CERTIFICATE_FILE: certificate_pem(self.certify(name, role, key.public_key(), days))},
        )


def issue_missing(
    folder: Path, agents: Iterable[str], gateways: Iterable[str], hosts: Sequence[str] = ()
) -> list[str]:
    """Give the coordinator, agents and gateways an identity, unless they have one. Returns the new ones."""
    roles = {COORDINATOR: Role.coordinator(hosts or LOOPBACK), **dict.fromkeys(agents, Role())}
    roles.update({name: Role.gateway(name) for name in gateways})
    if (folder / COORDINATOR).exists() and not (folder / AUTHORITY / AUTHORITY_FILE).exists():
        raise UsageError(
            f"{folder} has certificates and no {AUTHORITY}. Put it back, or choose another --out."
        )
    authority, issued = Authority.open(folder / AUTHORITY), []
    for name, role in roles.items():
        path = folder / name / CERTIFICATE_FILE
        keep_hosts = name == COORDINATOR and not hosts
        if not path.exists() or not (keep_hosts or set(hosts_of(read_certificate(path))) == set(role.hosts)):
            authority.issue(folder / name, name, role)
            issued.append(name)
    return issued


def new_key() -> ec.EllipticCurvePrivateKey:
    # P-256, since gRPC's TLS library does not take Ed25519 certificates.
    return ec.generate_private_key(ec.SECP256R1())


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if len(host) > 253 or not re.fullmatch(r"(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*", host):
            raise UsageError(
                f"'{one_line(host, 80)}' is not a host name or an IP address. Leave out any port."
            ) from None
        return x509.DNSName(host.lower())


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey, days: float, *, is_authority: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
    )


def _write(folder: Path, files: dict[str, bytes]) -> None:
    make_folder(folder)
    for name, content in files.items():
        with replacing(folder / name, private=name == KEY_FILE, durable=False) as file:
            file.write(content)
