"""Connections over gRPC with mutual TLS, in which each side must show the very certificate that the file names."""

import contextlib
import logging
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # it logs every failed handshake, and never the cause

import grpc
from cryptography import x509

import torchdual
from torchdual.errors import InputError
from torchdual.federation import diagnosis
from torchdual.federation.config import Identity
from torchdual.federation.frames import LARGEST_FRAME, FrameError, Hello
from torchdual.federation.keys import TLS_NAME, fingerprint, private_pem

SERVICE, METHOD = "torchdual.Federation", "Link"
GREETING_SECONDS = 10.0
OPTIONS = (
    ("grpc.max_receive_message_length", LARGEST_FRAME),  # checked against a message's header, before its body is read
    ("grpc.per_message_decompression", 0),
    ("grpc.so_reuseport", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
)

log = logging.getLogger("torchdual")


class Refusal(Exception):
    """A connection was not made. The message says why."""


Talk = Callable[[Hello, Iterator[bytes], Callable[[], object]], Iterator[bytes]]
"""From a neighbour's greeting, its further frames and a way to hang up, to the frames for it. May raise ``Refusal``."""


def greeting(identity: Identity, life: str) -> Hello:
    return Hello(identity.name, identity.federation.digest, life, torchdual.__version__)


def _vet(identity: Identity, site: str, raw: bytes) -> Hello:
    """The greeting of the member whose certificate the other side has shown."""
    federation = identity.federation
    try:
        hello = Hello.parse(raw)
    except FrameError as error:
        raise Refusal(str(error)) from None
    if lapse := federation.certificates[site].lapse():
        raise Refusal(f"the certificate of site {site} {lapse}")
    if hello.site != site:
        raise Refusal(f"it claims to be site {hello.site}, but shows the certificate of site {site}")
    if site not in federation.neighbours(identity.name):
        raise Refusal(f"site {site} is a member, but no neighbour of site {identity.name}")
    if hello.federation != federation.digest:
        raise Refusal(f"the sites {site} and {identity.name} have different federation files: compare them")
    if hello.version != torchdual.__version__:
        raise Refusal(
            f"site {site} has torchdual version {hello.version}, but site {identity.name} has {torchdual.__version__}"
        )
    return hello


class Listener:
    """Answers the members that dial this site. Any other certificate fails in the TLS handshake."""

    def __init__(self, identity: Identity, life: str, talk: Talk) -> None:
        self.identity, self.life, self.talk = identity, life, talk
        certificates = identity.federation.certificates
        self.members = {certificate.fingerprint: site for site, certificate in certificates.items()}
        self.refusals: dict[str, str] = {}
        self._workers = ThreadPoolExecutor(capacity := 4 * len(certificates), "torchdual link")
        handler = grpc.method_handlers_generic_handler(
            SERVICE, {METHOD: grpc.stream_stream_rpc_method_handler(self._answer)}
        )
        self._server = grpc.server(self._workers, [handler], options=OPTIONS, maximum_concurrent_rpcs=capacity)
        trusted = b"".join(certificate.pem for site, certificate in certificates.items() if site != identity.name)
        own = private_pem(identity.key), identity.certificate.pem
        try:
            self._server.add_secure_port(
                identity.listen, grpc.ssl_server_credentials([own], trusted, require_client_auth=True)
            )
        except RuntimeError:
            raise InputError(
                f"this site cannot listen on {identity.listen}: {diagnosis.of_port(str(identity.listen))}"
            ) from None
        self._server.start()

    def _answer(self, frames: Iterator[bytes], context: Any) -> Iterator[bytes]:
        shown = context.auth_context().get("x509_pem_cert")
        site = self.members.get(fingerprint(x509.load_pem_x509_certificate(shown[0]))) if shown else None
        try:
            if site is None:
                raise Refusal("its certificate is not in the federation file")
            with _deadline(context.cancel):
                hello = _vet(self.identity, site, next(frames, b""))
            answers = self.talk(hello, frames, context.cancel)
        except grpc.RpcError:
            return
        except Refusal as refusal:
            if self.refusals.get(who := f"site {site}" if site else "a stranger") != str(refusal):
                log.warning("refused %s: %s", who, refusal)
            self.refusals[who] = str(refusal)
            context.abort(grpc.StatusCode.PERMISSION_DENIED, str(refusal))
        yield greeting(self.identity, self.life).pack()
        yield from answers

    def stop(self) -> None:
        self._server.stop(None).wait(GREETING_SECONDS)
        self._workers.shutdown(wait=False)


@contextlib.contextmanager
def _deadline(hang_up: Callable[[], object]) -> Iterator[None]:
    timer = threading.Timer(GREETING_SECONDS, hang_up)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def dial(identity: Identity, site: str, life: str) -> Iterator[tuple[Hello, Any, Callable[[Iterator[bytes]], None]]]:
    """The neighbour's greeting, the call that yields its further frames, and a function that takes those for it."""
    federation = identity.federation
    if lapse := federation.certificates[site].lapse():
        raise Refusal(f"its certificate {lapse}")
    later: queue.SimpleQueue[Iterator[bytes]] = queue.SimpleQueue()

    def frames() -> Iterator[bytes]:
        yield greeting(identity, life).pack()
        yield from later.get()

    # The neighbour's certificate is the only one trusted, and it can sign no other.
    trusted, own = federation.certificates[site].pem, identity.certificate.pem
    credentials = grpc.ssl_channel_credentials(trusted, private_pem(identity.key), own)
    options = (*OPTIONS, ("grpc.ssl_target_name_override", TLS_NAME))
    # Without the scheme, a host that is called "unix" would be taken for one.
    with grpc.secure_channel(f"dns:///{federation.addresses[site]}", credentials, options) as channel:
        call = channel.stream_stream(f"/{SERVICE}/{METHOD}")(frames())
        try:
            try:
                with _deadline(call.cancel):
                    hello = _vet(identity, site, next(call, b""))
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.PERMISSION_DENIED:
                    raise Refusal(f"it refused this site: {error.details()[:300]}") from None
                if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    raise Refusal("it speaks another protocol version: install the same torchdual") from None
                raise Refusal(diagnosis.of_link(identity, site)) from None
            yield hello, call, later.put
        finally:
            later.put(iter(()))
            call.cancel()
