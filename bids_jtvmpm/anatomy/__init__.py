"""Brain mask, tissues, templates and regions."""
