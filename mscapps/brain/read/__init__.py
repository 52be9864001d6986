"""Read images, region time series, confounds and the folders of pipelines."""
