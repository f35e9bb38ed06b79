site_name: wattfare
site_description: Prices and power plans that keep a charging site's demand charge down
site_dir: out/manual
# So that the built manual can be opened from the disk, with no server.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: readthedocs
  # It would load a script from elsewhere.
  highlightjs: false
extra_css: [style.css]

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src, schemas, services]
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_", "!^model_config$"]

nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - how-to/estimate-savings.md
      - how-to/learn-your-drivers.md
      - how-to/run-a-site.md
      - how-to/watch-a-site.md
      - how-to/set-prices.md
      - how-to/connect-ocpp-chargers.md
      - how-to/connect-meters-and-the-grid.md
      - how-to/connect-over-kafka.md
      - how-to/run-on-kafka.md
      - how-to/operate.md
      - how-to/run-a-study.md
  - Reference:
      - reference/cli.md
      - reference/python.md
      - reference/site-file.md
      - reference/tariffs.md
      - reference/files.md
      - reference/replay.md
      - reference/events.md
      - reference/http-api.md
      - reference/ocpp.md
      - reference/ocpp-messages.md
      - reference/monitoring.md
      - reference/performance.md
      - reference/glossary.md
  - Explanation:
      - architecture.md
      - explanation/arrival-to-setpoint.md
      - explanation/method.md
      - explanation/optimization.md
      - The lookahead controller: explanation/lookahead.md
      - explanation/expectations.md
      - explanation/choices.md
      - explanation/planning.md
      - explanation/limits.md
      - explanation/changes.md
      - explanation/failures.md
      - explanation/mishaps.md
