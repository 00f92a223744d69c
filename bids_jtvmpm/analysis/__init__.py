"""The second stage: from the stored maps to tissues, PD, templates, regions and the cortex."""
