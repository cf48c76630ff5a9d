"""Tells Schemathesis that the bodies of uploads are plain bytes."""

import schemathesis

schemathesis.serializer.alias(
    ["application/offset+octet-stream", "application/vnd.strew.delta"], "application/octet-stream"
)
