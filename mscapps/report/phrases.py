"""Wording that the reports share."""

from collections.abc import Iterable

# A page lists each work that its methods paragraph cites by one of these keys.
REFERENCES = {
    "Abraham et al. 2014": "Abraham A, Pedregosa F, Eickenberg M, et al. (2014). Machine learning for "
    "neuroimaging with scikit-learn. Frontiers in Neuroinformatics 8, 14.",
    "Arthur and Vassilvitskii 2007": "Arthur D, Vassilvitskii S (2007). k-means++: the advantages of careful "
    "seeding. Proceedings of the 18th Annual ACM-SIAM Symposium on Discrete Algorithms, 1027–1035.",
    "Behzadi et al. 2007": "Behzadi Y, Restom K, Liau J, Liu TT (2007). A component based noise correction "
    "method (CompCor) for BOLD and perfusion based fMRI. NeuroImage 37, 90–101.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, "
    "289–300.",
    "Besag 1986": "Besag J (1986). On the statistical analysis of dirty pictures. Journal of the Royal "
    "Statistical Society B 48, 259–302.",
    "Bonald et al. 2018": "Bonald T, Charpentier B, Galland A, Hollocou A (2018). Hierarchical graph "
    "clustering using node pair sampling. arXiv 1806.01664.",
    "Dempster et al. 1977": "Dempster AP, Laird NM, Rubin DB (1977). Maximum likelihood from incomplete data "
    "via the EM algorithm. Journal of the Royal Statistical Society B 39, 1–38.",
    "Dray et al. 2008": "Dray S, Saïd S, Débias F (2008). Spatial ordination of vegetation data using a "
    "generalization of Wartenberg’s multivariate spatial correlation. Journal of Vegetation Science 19, "
    "45–56.",
    "Esteban et al. 2019": "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust "
    "preprocessing pipeline for functional MRI. Nature Methods 16, 111–116.",
    "Fisher 1935": "Fisher RA (1935). The logic of inductive inference. Journal of the Royal Statistical "
    "Society 98, 39–82.",
    "Fred and Jain 2005": "Fred ALN, Jain AK (2005). Combining multiple clusterings using evidence "
    "accumulation. IEEE Transactions on Pattern Analysis and Machine Intelligence 27, 835–850.",
    "Freedman and Lane 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of reported "
    "significance levels. Journal of Business and Economic Statistics 1, 292–298.",
    "Friston et al. 1998": "Friston KJ, Fletcher P, Josephs O, et al. (1998). Event-related fMRI: "
    "characterizing differential responses. NeuroImage 7, 30–40.",
    "Glover 1999": "Glover GH (1999). Deconvolution of impulse response in event-related BOLD fMRI. "
    "NeuroImage 9, 416–429.",
    "Guo et al. 2017": "Guo C, Pleiss G, Sun Y, Weinberger KQ (2017). On calibration of modern neural "
    "networks. Proceedings of the 34th International Conference on Machine Learning, 1321–1330.",
    "Hennig 2007": "Hennig C (2007). Cluster-wise assessment of cluster stability. Computational Statistics "
    "and Data Analysis 52, 258–271.",
    "Lebrun et al. 2013": "Lebrun M, Buades A, Morel JM (2013). A nonlocal Bayesian image denoising "
    "algorithm. SIAM Journal on Imaging Sciences 6, 1665–1688.",
    "Mejia et al. 2020": "Mejia AF, Nebel MB, Wang Y, Caffo BS, Guo Y (2020). Template independent "
    "component analysis: targeted and reliable estimation of subject-level brain networks using big data "
    "population priors. Journal of the American Statistical Association 115, 1151–1177.",
    "Mickey and Brown 1966": "Mickey MR, Brown MB (1966). Bounds on the distribution functions of the "
    "Behrens-Fisher statistic. Annals of Mathematical Statistics 37, 639–642.",
    "Moran 1950": "Moran PAP (1950). Notes on continuous stochastic phenomena. Biometrika 37, 17–23.",
    "Newton et al. 2004": "Newton MA, Noueiry A, Sarkar D, Ahlquist P (2004). Detecting differential gene "
    "expression with a semiparametric hierarchical mixture method. Biostatistics 5, 155–176.",
    "Power et al. 2012": "Power JD, Barnes KA, Snyder AZ, et al. (2012). Spurious but systematic "
    "correlations in functional connectivity MRI networks arise from subject motion. NeuroImage 59, "
    "2142–2154.",
    "Pruim et al. 2015": "Pruim RHR, Mennes M, van Rooij D, et al. (2015). ICA-AROMA: a robust ICA-based "
    "strategy for removing motion artifacts from fMRI data. NeuroImage 112, 267–277.",
    "Schwarz 1978": "Schwarz G (1978). Estimating the dimension of a model. Annals of Statistics 6, 461–464.",
    "Neufeld et al. 2022": "Neufeld A, Gao LL, Popp J, Battle A, Witten D (2022). Inference after latent "
    "variable estimation for single-cell RNA sequencing data. arXiv 2207.00554.",
    "Smith and Nichols 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing "
    "problems of smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44, "
    "83–98.",
    "Student 1908": "Student (1908). The probable error of a mean. Biometrika 6, 1–25.",
    "Townes et al. 2019": "Townes FW, Hicks SC, Aryee MJ, Irizarry RA (2019). Feature selection and "
    "dimension reduction for single-cell RNA-Seq based on a multinomial model. Genome Biology 20, 295.",
    "Welch 1947": "Welch BL (1947). The generalization of 'Student's' problem when several different "
    "population variances are involved. Biometrika 34, 28–35.",
    "Xing et al. 2021": "Xing X, Xie R, Zhong W (2021). Model-based sparse coding beyond Gaussian "
    "independent model. arXiv 2108.09888.",
}
EM = "expectation-maximisation (Dempster et al. 1977)"


def method(version: str) -> str:
    """Name the method, with its citation and the version of mscapps that made the fit."""
    return f"model-based sparse coding (Xing et al. 2021) in mscapps {version}"


def listed(words: Iterable[str]) -> str:
    """Join words as in "a, b and c", skipping empty ones."""
    *most, last = list(filter(None, words)) or [""]
    return f"{', '.join(most)} and {last}" if most else last


def when(condition: object, text: str) -> str:
    """Return the text if the condition holds, and otherwise an empty string."""
    return text if condition else ""


def kernel_name(correlation: str) -> str:
    """Spell a value of the `correlation` argument as it is written in prose."""
    return {"ar1": "AR(1)", "gaussian": "Gaussian"}.get(correlation, correlation)


def seed_sentence(seed: int | None) -> str:
    """State the random seed, if one was recorded."""
    return when(seed is not None, f"The random seed was {seed}.")


def paragraph(*sentences: str) -> str:
    """Join sentences with spaces, skipping empty ones."""
    return " ".join(filter(None, sentences))
