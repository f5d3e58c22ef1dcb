"""The verdict on each component: structure, one of several artefacts, or noise."""
