"""Sphinx's settings for `make site`. The pages are plain Markdown, and index.md orders them."""

project = html_title = "ssm_jax"
extensions = ["myst_parser"]
# A link to a heading is written as on GitHub, and one that leads nowhere is a warning.
myst_heading_anchors = 4
# Flags such as --seed keep their two hyphens.
smartquotes = False

# Furo loads no outside fonts or scripts, so the site and its search work from a folder.
html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False
