site_name: torch_trustnlp
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [.ci/site_hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, docstring_options: {warnings: false}}
nav:
  - index.md
  - Learn: [tutorial.md, primer.md, recipes.md, examples.md]
  - Use: [closures.md, results.md, batches.md, fine_tuning.md, beyond.md, layers.md, scale.md, devices.md, migrating.md]
  - Look up: [api.md, docstrings.md, algorithm.md, benchmarks.md, changelog.md, contributing.md]
