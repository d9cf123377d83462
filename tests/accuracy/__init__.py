"""Is `converged` ever wrong? Seeded problems in awkward units, judged in extended precision."""
