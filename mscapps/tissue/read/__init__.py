"""Read the files of each spatial platform into AnnData.

`spatial` is the entry point. It asks `platforms` which reader a path needs, and that reader loads the counts
and joins them to their positions (`positions`, `joining`, `placing`). The sections are then named
(`libraries`), given their images (`histology`) and stacked (`combining`).
"""
