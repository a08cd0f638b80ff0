"""From a sampler's output to a table of means.

`summary.py` is the entry point. `fits.py` turns each library's fit into a `Posterior`. Files go through `file_text.py`,
`csv_table.py` and `draws_file.py`, which knows Stan's conventions from `stan_files.py` and those of plain tables from
`score_columns.py`.
"""
