"""Give every pair of sites a new secret, by keys that their certificates vouch for and that the links pass on."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from torchdual.errors import PeerError
from torchdual.federation.config import Identity
from torchdual.federation.keys import SIGNATURE


class KeyAgreement:
    """Signed, ephemeral X25519. Each site shares its ``offer`` with all others."""

    def __init__(self, identity: Identity) -> None:
        self.identity, self._private = identity, X25519PrivateKey.generate()
        public = self._private.public_key().public_bytes_raw()
        self.offer = [public.hex(), identity.key.sign(self._statement(identity.name, public), SIGNATURE).hex()]

    def _statement(self, site: str, public: bytes) -> bytes:
        return f"torchdual masks {self.identity.federation.digest} {site} ".encode() + public

    def secrets(self, names: Sequence[str], offers: Sequence[Any]) -> dict[int, bytes]:
        """By rank. Each depends on all offers, this site's new one among them, so none is ever used twice."""
        found, transcript = {}, hashlib.sha256(json.dumps([names, offers]).encode()).digest()
        for rank, (site, offer) in enumerate(zip(names, offers, strict=True)):
            try:
                public, signature = map(bytes.fromhex, offer)
                shared = self._private.exchange(X25519PublicKey.from_public_bytes(public))
                is_signed = self.identity.federation.certificates[site].has_signed(
                    self._statement(site, public), signature
                )
            except (ValueError, TypeError):
                is_signed = False
            if not is_signed or (site == self.identity.name and offer != self.offer):
                raise PeerError(
                    f"the key for site {site}'s masks is not signed by it: a site on the way has changed it"
                )
            if site != self.identity.name:
                found[rank] = HKDF(hashes.SHA256(), 32, transcript, b"torchdual masks").derive(shared)
        return found
