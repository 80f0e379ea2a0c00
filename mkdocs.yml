site_name: dgnn
site_description: A differentiable DGSEM solver in JAX, with neural corrections trained through it
site_dir: outputs/manual
use_directory_urls: false # so that the pages open from disk too
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # the reader's own fonts, so that nothing is fetched
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [theme/extra.css]

markdown_extensions:
  - admonition
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: !relative $config_dir, check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/reading.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_symbol_type_heading: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-network.md
      - tutorials/command-line.md
      - tutorials/calm-wake.md
      - tutorials/least-drag.md
      - tutorials/assimilation.md
  - How-to:
      - Simulate:
          - how-to/own-case.md
          - how-to/meshes.md
          - how-to/input-files.md
          - Running from Python: how-to/running.md
          - how-to/time-step.md
          - how-to/steady.md
          - how-to/forces.md
          - how-to/shocks.md
          - Turbulence: how-to/turbulence.md
          - Gradients: how-to/gradients.md
          - how-to/physics.md
      - Learn:
          - how-to/general-model.md
          - Networks: how-to/networks.md
          - Losses: how-to/losses.md
          - Training: how-to/fit.md
          - Models: how-to/models.md
          - Past the data: how-to/stability.md
          - Results for a paper: how-to/results.md
      - More:
          - how-to/scaling.md
          - how-to/examples.md
          - how-to/troubleshooting.md
  - Results:
      - results/general-model.md
      - results/general-model-3d.md
      - results/turbulence-model.md
      - results/unseen-meshes.md
      - results/paper.md
      - results/trained-blend.md
      - results/performance.md
      - results/steady.md
      - results/verification.md
  - Reference:
      - Python:
          - reference/api/solver.md
          - reference/api/physics.md
          - reference/api/running.md
          - reference/api/corrections.md
          - reference/api/learning.md
          - reference/api/losses.md
      - Command line:
          - reference/commands.md
          - reference/configuration.md
      - Files and design:
          - reference/file-formats.md
          - reference/networks.md
          - reference/architecture.md
