"""Work out why a connection failed, since gRPC says only that it did."""

import errno
import hashlib
import socket
import ssl

from torchdual.federation.config import Identity

SECONDS = 3.0


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def of_port(address: str) -> str:
    """Why this machine cannot listen on ``address``."""
    host, port = _split(address)
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE:
            return "the port is in use, by another program or by a run of this site"
        if code == errno.EACCES:
            return "this user may not use that port"
        return f"it is no address of this machine. Behind a router or a proxy, give `listen='0.0.0.0:{port}'`"
    return "the port was in use a moment ago"


def of_link(identity: Identity, site: str) -> str:
    """Why dialling ``site`` fails. It makes one TLS handshake with the same address, and sends nothing more."""
    address, expected = identity.federation.addresses[site], identity.federation.certificates[site]
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # its certificate is compared below
    context.set_alpn_protocols(["h2"])
    try:
        plain = socket.create_connection(_split(address), SECONDS)
    except ConnectionRefusedError:
        return f"nothing listens at {address}: the site has not started, or a firewall rejects the port"
    except (socket.gaierror, UnicodeError):
        return f"the host of {address} is unknown"
    except OSError:
        return f"{address} does not answer: the host is down, or a firewall drops the port"
    shown = None
    try:
        context.load_cert_chain(identity.certificate.path, identity.key_path)
        with context.wrap_socket(plain) as secure:
            shown = hashlib.sha256(secure.getpeercert(binary_form=True) or b"").hexdigest()
            if shown != expected.fingerprint:
                return f"what answers at {address} shows a certificate other than {expected.path}"
            if secure.recv(1):
                return f"the connection to {address} broke"
    except TimeoutError:
        return f"{address} accepts a connection, and then says nothing"
    except OSError:
        if shown is None:
            return f"what answers at {address} hangs up, or does not speak TLS"
    finally:
        plain.close()
    return (
        "it refused this site's certificate. By its federation file this site is a stranger, or by its clock the "
        "certificate has expired"
    )
