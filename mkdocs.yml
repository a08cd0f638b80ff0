site_name: adaptvr
site_description: Learned approximations that make Monte Carlo simulation nearly free of variance
use_directory_urls: false # so that site/index.html opens without a server

theme:
  name: material
  font: false # the pages fetch nothing from the network
  features:
    - content.code.copy
    - navigation.footer
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light mode }
extra_css: [style.css]

# Under --strict, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      enable_inventory: false # it would list private module paths
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false } # a parameter may go without a type or a description
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false # the base classes and the source files are private
            show_source: false
            show_labels: false
            show_root_heading: true
            heading_level: 3

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - Which method for which problem: choosing.md
      - Error bars: error-bars.md
  - Kinds of problem:
      - Discrete chains: models.md
      - PRISM, JANI and SBML files: model-files.md
      - Wide chains and long missions: wide-chains.md
      - Rewards and events over time: over-time.md
      - Long-run quantities: long-run.md
      - Continuous chains and stopping: continuous.md
      - Passage times and transition rates: passage-times.md
      - Static problems: static-problems.md
      - Costly evaluations: evaluations.md
      - Inputs, data and copulas: inputs.md
      - The classical methods: classical.md
      - Multilevel Monte Carlo: multilevel.md
      - Stan, PyMC and NumPyro fits: mcmc.md
      - Stein control variates: stein.md
      - Gradients: gradients.md
      - Policy gradients: policy-gradients.md
      - Your own rollouts and training loop: rollouts.md
      - Advantages and KL penalties: advantages.md
      - SGD and SVRG: optimisers.md
  - Learning and sampling:
      - Estimators: estimators.md
      - Training: training.md
      - Approximators: approximators.md
      - Trainers: trainers.md
      - Comparing methods: comparing.md
  - Working with results:
      - Reuse: reuse.md
      - Checkpoints: checkpoints.md
      - Time limits, Ctrl-C and threads: stopping.md
      - Running on a cluster: cluster.md
      - The command line: command-line.md
      - Plots: plots.md
  - API:
      - All names: api.md
      - Problems: api/problems.md
      - Estimators and results: api/estimators.md
      - Training: api/training.md
      - Approximators: api/approximators.md
      - Tools: api/tools.md
      - Gradients and optimisers: api/gradients.md
      - Ready-made models: api/models.md
      - Plots: api/plots.md
      - Extending: api/extending.md
  - Reference:
      - Benchmarks: benchmarks.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
  - Development:
      - Extending adaptvr: extending.md
      - Architecture: architecture.md
      - Contributing: contributing.md
