site_name: ppsd-dask
site_description: Remove compression artifacts from images
site_dir: out/site
strict: true
use_directory_urls: false  # so that the pages also open from disk

theme:
  name: material
  font: false  # the default font would be fetched from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra:
  generator: false
extra_css: [site.css]

hooks: [workflows/site.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Overview: index.md
  - install.md
  - Guides:
      - photos.md
      - Still dirty, or too smooth: troubleshooting.md
      - datasets.md
      - containers.md
      - survey.md
      - slides-and-maps.md
      - documents.md
      - python.md
      - your-own-network.md
      - clusters.md
      - benchmark.md
      - paper.md
  - Reference:
      - commands.md
      - api.md
      - command-line.md
      - runs.md
      - reports.md
      - formats.md
      - scientific-formats.md
      - container-formats.md
      - cluster-reference.md
      - stored-formats.md
  - Methods and results:
      - methods.md
      - compression-history.md
      - model-card.md
      - results.md
      - performance.md
      - paper-tables.md
  - Project:
      - changelog.md
      - contributing.md
      - architecture.md
