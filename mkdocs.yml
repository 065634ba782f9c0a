site_name: torchdual
strict: true
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
extra_css: [style.css]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Start: [index.md, concepts.md]
  - Train: [estimators.md, statistics.md, site-effects.md, python.md, monitoring.md, command-line.md, files.md]
  - Federate: [prototyping.md, federation.md, privacy.md, differential-privacy.md, distributed.md, checkpoints.md]
  - Methods: [choosing.md, method.md, benchmarks.md, paper.md, experiments.md]
  - Develop: [extending.md, architecture.md, contributing.md, api.md]
