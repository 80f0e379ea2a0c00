"""Seeded random meshes and flows, on which a general model is trained."""
