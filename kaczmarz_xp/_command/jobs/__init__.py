"""Many jobs from a manifest, resumable after any interruption."""
