"""The site: ``sphinx-build -W -c docs . site``, in the root of the repository."""

import quimb_thermal

project, release = "quimb_thermal", quimb_thermal.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.md", "CHANGELOG.md", "docs/*.md", "examples/*.ipynb", "*/README.md"]
exclude_patterns = [".*", "site"]

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
default_role = "code"
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several on a line

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
