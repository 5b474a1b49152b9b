"""The switch for every hint that XLA does not promise to understand.

A probe finds a hint that XLA refuses, but not one on which it aborts the process.
"""

import os

# Read once, since compiled programs outlive any later change.
ALLOWED = os.environ.get("PRISMA_JAX_XLA_HINTS", "1").lower() not in ("0", "false", "off", "no")
