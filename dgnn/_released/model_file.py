"""The test of a network's kind, which `scope_of` replaced."""

from dgnn.learning.scope import Network, scope_of


def is_general(network: Network) -> bool:
    return scope_of(network).fades
