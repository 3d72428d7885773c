"""Ed25519 keys, and envelopes whose contents are signed.

nacl is imported where it is used, which saves an agent that trusts no key most of a MiB.
"""

import base64
import binascii
from collections.abc import Collection
from pathlib import Path
from typing import Any

from edge_agent._schema.codec import decode, encode
from firmware_bridge._errors import InputError
from firmware_bridge._intake.text import open_text

PUBLIC, SECRET = "rotorwatch-public-key-1", "rotorwatch-secret-key-1"
_KEY_BYTES = 32


def key_text(kind: str, key: bytes) -> str:
    return f"{kind} {base64.b64encode(key).decode()}\n"


def read_key(path: Path, kind: str) -> bytes:
    with open_text(path, 4096) as file:
        stated, _, encoded = file.read().strip().partition(" ")
    try:
        key = base64.b64decode(encoded, validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if stated != kind or len(key) != _KEY_BYTES:
        suffix = ".pub" if kind == PUBLIC else ".key"
        raise InputError(f"{path}: is not a {kind} file; give the {suffix} file from `ground-station keygen`")
    return key


def public_key(secret: bytes) -> bytes:
    from nacl.signing import SigningKey

    return bytes(SigningKey(secret).verify_key)


def seal(purpose: str, body: dict[str, Any], secret: bytes) -> dict[str, Any]:
    """The purpose is signed too, so that a message of one kind can never pass for another."""
    from nacl.signing import SigningKey

    raw = encode(body)
    return {"signed": raw, "signature": SigningKey(secret).sign(_context(purpose) + raw).signature}


def unseal(purpose: str, envelope: dict[str, Any], trusted: Collection[bytes]) -> dict[str, Any]:
    """The body, which is parsed only once a trusted key has vouched for it. Raises ValueError."""
    raw, signature = envelope.get("signed"), envelope.get("signature")
    if not isinstance(raw, bytes) or not isinstance(signature, bytes):
        raise ValueError("it is not signed")
    for key in trusted:
        from nacl.exceptions import CryptoError
        from nacl.signing import VerifyKey

        try:
            VerifyKey(key).verify(_context(purpose) + raw, signature)
        except CryptoError:
            continue
        return decode(raw)
    raise ValueError("its signature is not from a trusted key")


def _context(purpose: str) -> bytes:
    return f"rotorwatch/v1/{purpose}\0".encode()
