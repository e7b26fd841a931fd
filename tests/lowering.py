"""Proof, without an accelerator, that a program would run wholly on one."""

import re

import jax


def assert_stays_on_device(function, platform, *arguments):
    """Lower a jitted function: it must not call the host, nor multiply at a lowered precision."""
    text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    assert not re.search(
        r"callback|stablehlo\.(infeed|outfeed|send|recv)\b|_host\b", re.sub(r"loc\(.*", "", text)
    )
    for line in text.splitlines():
        if "stablehlo.dot_general" in line and "f32" in line:
            assert "HIGHEST" in line, line
