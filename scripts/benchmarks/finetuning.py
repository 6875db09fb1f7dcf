"""Trainable parameters, peak memory and step time of HTDemucs for each way of tuning it."""

import argparse
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from measuring import resident_mib

import lightning_sep as ls
from lightning_sep.networks.adapters import checkpoint_activations

ENCODER = ["encoder", "tencoder", "freq_emb"]
TRANSFORMER = ["crosstransformer", "channel_upsampler", "channel_upsampler_t"]
WAYS = {  # the optimiser's settings, whether activations are recomputed, and the excerpt's seconds
    "full": ({}, False, 7.8),
    "checkpointing": ({}, True, 7.8),
    "frozen encoder": ({"freeze": ENCODER}, False, 7.8),
    "frozen encoder and transformer": ({"freeze": ENCODER + TRANSFORMER}, False, 7.8),
    "LoRA": ({"lora": 8}, False, 7.8),
    "LoRA and checkpointing": ({"lora": 8}, True, 7.8),
    "full, short excerpts": ({}, False, 1.5),
}


def run(way: str, arguments: argparse.Namespace) -> str:
    settings, recompute, seconds = WAYS[way]
    separator, device = ls.load(arguments.model), torch.device(arguments.device)
    data = ls.SeparationDataModule(
        arguments.corpus, separator.sources, separator.sample_rate, excerpt_seconds=seconds, batch_size=1, num_workers=0
    )
    data.prepare_data()
    module = ls.EndToEndModule(separator, optimizer={"name": "adamw", **settings}, cost="l1").to(device)
    if recompute:
        checkpoint_activations(module.network)
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimizer, times = torch.optim.AdamW(trainable, lr=1e-4, fused=True), []
    for _, batch in zip(range(1 + arguments.steps), data.train_dataloader(), strict=False):
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = module.loss({key: batch[key].to(device) for key in ("mixture", "sources")})
        loss.backward()
        optimizer.step()
        loss.item()  # waits for the device
        times.append(time.perf_counter() - start)
    peak = torch.cuda.max_memory_allocated(device) / 2**20 if device.type == "cuda" else resident_mib("VmHWM")
    count = sum(parameter.numel() for parameter in trainable) / 1e6
    return f"{way:32} {count:6.2f} M {peak:7.0f} MiB {statistics.median(times[1:]):6.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("corpus", help="with the model's sources")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=3, help="timed steps, after one that is not")
    arguments = parser.parse_args()
    for way in WAYS:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(run, way, arguments).result(), flush=True)


if __name__ == "__main__":
    main()
