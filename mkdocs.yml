site_name: stancorr
site_description: Time-varying correlations with credible bands
# Pages then open from the disk too, with no server.
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
  navigation_depth: 2

nav:
  - Home: index.md
  - Tutorials:
      - From MNE epochs to a finding: tutorials/epochs.md
      - From MNE epochs to a coupling result: tutorials/coupling.md
      - A group study: tutorials/study.md
      - From a BIDS folder to the report: tutorials/bids.md
      - Edit the program, check it with NUTS: tutorials/stan.md
      - Examples on real data: examples.md
  - How to:
      - Read and prepare data: input.md
      - Use the command: command.md
      - Read a fit: results.md
      - Test for a difference: detect.md
      - Compare two conditions: comparing.md
      - Measure coupling between rhythms: coupling.md
      - Fit and read a study: study-results.md
      - Fit a steady study: steady.md
      - Fit many channels: many-channels.md
      - Check a fit: checking.md
      - Predict at new times: predicting.md
      - Report and save a fit: sharing.md
      - Run long fits: long-runs.md
      - Edit the Stan program: editing.md
      - Check a fit against NUTS: nuts.md
      - Fit one static matrix: static.md
      - Use the shared prior or the paper's model: shared-prior.md
  - Background:
      - Interpret and report a result: interpreting.md
      - The model: model.md
      - How sure the answer is: uncertainty.md
      - The samplers: sampler.md
      - Differences from the paper: differences.md
  - Measurements:
      - Accuracy: accuracy.md
      - Speed and memory: performance.md
      - The paper's experiments: paper.md
  - Reference:
      - Python API: api.md
      - Stan programs and functions: stan-functions.md
      - File formats: formats.md
      - Priors for a static matrix: priors.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
      # The same anchors as GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight
  - pymdownx.superfences

hooks:
  - docs/hooks.py
extra_css:
  - code.css
  - style.css

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false
