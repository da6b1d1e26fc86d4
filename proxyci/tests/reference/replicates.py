"""Write replicates.csv, with R and its survey package: python -m proxyci.tests.reference.replicates"""

import subprocess
import tempfile
from pathlib import Path

from proxyci.tests import surveys


def rscript(*arguments):
    return subprocess.run(["Rscript", *arguments], capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    here, data = Path(__file__).parent, surveys.sample()
    lines = [rscript("-e", 'cat(sprintf("# survey %s, R %s", packageVersion("survey"), getRversion()))')]
    lines.append("case,ATE,POM0,POM1,df")
    with tempfile.TemporaryDirectory() as folder:
        for case, keywords in surveys.cases(data).items():
            frame = data.join(surveys.model(data, **keywords).fit().influence)
            frame.join(keywords.get("replicate_weights", [])).to_csv(file := Path(folder) / "case.csv", index=False)
            lines.append(f"{case},{rscript(here / 'replicates.R', case, file)}")
    (here / "replicates.csv").write_text("\n".join(lines) + "\n")
