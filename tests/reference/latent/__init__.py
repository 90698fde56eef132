"""Models that reason in vectors, computed with no cache, and the tests that use them."""
