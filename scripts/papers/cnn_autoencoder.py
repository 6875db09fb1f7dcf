"""The convolutional autoencoder on DSD100, beside Chandna et al.'s submission to SiSEC 2016."""

import argparse

from common import beside_sisec, model, run, score, show, train, training_parser

PUBLISHED = (0.93, 1.64, 0.01, 1.12)


def main(arguments: argparse.Namespace) -> None:
    system = model(train(arguments, "cnn_autoencoder"), device=arguments.device)
    results = score(system, arguments.root, arguments.out / "CNN", protocol="sisec2016", metrics=["sdr"])
    show(beside_sisec(results, PUBLISHED), arguments.out / "CNN.csv")


if __name__ == "__main__":
    run(main, training_parser(__doc__))
