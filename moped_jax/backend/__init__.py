"""All that leans on the private or unstable parts of JAX, NumPyro, BlackJAX, JAXNS and Cobaya.

``tests/backend/test_interfaces.py`` names each such part, and fails when one changes.
"""
