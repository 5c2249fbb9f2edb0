"""Trains PPO from Stable-Baselines3 on Gymnasium's pendulum, with an LBDN and with a plain MLP.

It needs `KERAS_BACKEND=torch`, and `pip install stable-baselines3`.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import keras
import matplotlib.pyplot as plt
import numpy as np
import torch
from helpers import common, exported
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy

import keras_robust

ENVIRONMENT = "Pendulum-v1"
HIDDEN = [64, 64]
MAX_TORQUE = 2.0
SIZES = [0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5]  # The ℓ2 norm of an observation's error.


def make_actor(gamma: float | None) -> keras.Model:
    """The map from an observation to the mean action. With no γ, it is a plain MLP.

    The keys of a `state_dict` hold the layers' names, so those are fixed for a saved agent to load.
    """
    if gamma is None:
        stack = [keras.layers.Dense(n, "relu", name=f"hidden_{k}") for k, n in enumerate(HIDDEN)]
        stack.append(keras.layers.Dense(1, name="mean"))
    else:
        stack = [keras_robust.LBDNLayer(HIDDEN, 1, gamma, zero_output=True, name="mean")]
    return keras.Sequential([keras.Input((3,)), *stack], name="actor")


class Networks(torch.nn.Module):
    """The actor and the critic, in the form that Stable-Baselines3 asks for."""

    latent_dim_pi, latent_dim_vf = 1, 64

    def __init__(self, gamma: float | None) -> None:
        super().__init__()
        self.actor = make_actor(gamma)
        self.critic = torch.nn.Sequential(
            torch.nn.Linear(3, 64), torch.nn.Tanh(), torch.nn.Linear(64, 64), torch.nn.Tanh()
        )

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self.actor(observations)

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.critic(observations)


class Policy(ActorCriticPolicy):
    def __init__(self, *args: Any, gamma: float | None, **kwargs: Any) -> None:
        self.gamma = gamma
        super().__init__(*args, **kwargs)
        # The stock policy ends in a free linear layer, which would multiply the actor's bound.
        self.action_net = torch.nn.Identity()

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = Networks(self.gamma)


def train(gamma: float | None, steps: int, seed: int) -> PPO:
    keras.utils.set_random_seed(seed)
    rate = 3e-3 if gamma is None else 1e-3  # At the MLP's rate, the LBDN's torque saturates.
    agent = PPO(
        Policy,
        make_vec_env(ENVIRONMENT, n_envs=16, seed=seed),
        policy_kwargs={"gamma": gamma},
        n_steps=256,
        batch_size=256,
        gamma=0.95,  # This one is the discount.
        learning_rate=lambda remaining: rate * remaining,
        seed=seed,
        device="cpu",
    )
    return agent.learn(steps)


def deployed(agent: PPO) -> keras.Model:
    """All that `agent.predict(observation, deterministic=True)` computes, with its clipping."""
    observation = keras.Input((3,))
    mean = agent.policy.mlp_extractor.actor(observation)
    return keras.Model(observation, keras.ops.clip(mean, -MAX_TORQUE, MAX_TORQUE))


def with_noise(actor: keras.Model, observations: torch.Tensor, size: float) -> torch.Tensor:
    direction = torch.nn.functional.normalize(torch.randn_like(observations))
    return observations + size * direction


def attacked(actor: keras.Model, observations: torch.Tensor, size: float) -> torch.Tensor:
    """The observations within `size` that change the torque most, by projected gradient ascent."""
    count = len(observations)
    centres = observations.repeat(2, 1)
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(count)[:, None]
    change = torch.zeros_like(centres)
    for fraction in (1.0, 0.5, 0.5, 0.25):
        with torch.enable_grad():
            points = (centres + change).requires_grad_()
            (slope,) = torch.autograd.grad((signs * actor(points)).sum(), points)
        change += fraction * size * torch.nn.functional.normalize(slope)
        change = change.renorm(2, 0, size)
    torques = actor(torch.cat([observations, centres + change])).clamp(-MAX_TORQUE, MAX_TORQUE)
    clean, raised, lowered = torques.split(count)
    upward, downward = (centres + change).split(count)
    return torch.where(raised - clean > clean - lowered, upward, downward)


def mean_reward(agent: PPO, corrupt: Callable, size: float, episodes: int, seed: int) -> float:
    actor = agent.policy.mlp_extractor.actor
    environments = gymnasium.make_vec(ENVIRONMENT, episodes)
    observations, _ = environments.reset(seed=seed)
    torch.manual_seed(seed)
    total = np.zeros(episodes)
    with torch.no_grad(), keras_robust.freeze_explicit(actor):
        for _ in range(gymnasium.spec(ENVIRONMENT).max_episode_steps):
            seen = corrupt(actor, torch.as_tensor(observations), size)
            actions, _ = agent.predict(seen.numpy(), deterministic=True)
            observations, rewards, *_ = environments.step(actions)
            total += rewards
    return float(total.mean())


def measure(agent: PPO, sizes: list[float], episodes: int, seed: int) -> dict[str, Any]:
    policy = deployed(agent)
    states = np.random.default_rng(seed).uniform([-1, -1, -8], [1, 1, 8], (256, 3))
    return {
        "proven_bound": keras_robust.lipschitz_bound(policy, tight=True),
        "largest_slope_found": keras_robust.empirical_lipschitz(policy, states.astype("float32")),
        "noise": [mean_reward(agent, with_noise, size, episodes, seed) for size in sizes],
        "attack": [mean_reward(agent, attacked, size, episodes, seed) for size in sizes],
    }


def error_in_c(agent: PPO, folder: Path) -> float | None:
    """Exports the policy, and compares the compiled C with the agent itself."""
    observations = np.random.default_rng(0).uniform(-1, 1, (200, 3)).astype("float32")
    actions = exported.outputs_in_c(deployed(agent), observations, folder)
    if actions is None:
        return None
    return float(abs(actions - agent.predict(observations, deterministic=True)[0]).max())


def plot(results: dict[str, list[dict]], sizes: list[float], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True)
    for axis, kind in zip(axes, ("noise", "attack"), strict=True):
        for colour, (name, runs) in enumerate(results.items()):
            rewards = np.array([run[kind] for run in runs])
            axis.plot(sizes, rewards.T, color=f"C{colour}", alpha=0.35, linewidth=1)
            axis.plot(sizes, rewards.mean(0), "o-", color=f"C{colour}", label=name)
        axis.set_xlabel(f"Size of the {kind} (ℓ2)")
    axes[0].set_ylabel("Reward of an episode")
    axes[0].legend(title="Thin lines are single seeds")
    common.save_figure(figure, path)


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "robust_policy")
    parser.add_argument("--gamma", type=float, default=25.0, help="the LBDN's Lipschitz bound")
    args = common.start(parser, argv)
    if keras.backend.backend() != "torch":
        parser.error(f"expected KERAS_BACKEND=torch, received {keras.backend.backend()!r}")
    torch.set_num_threads(1)  # Networks this small lose time to a second thread.
    steps, seeds, episodes = (8192, 1, 4) if args.quick else (200_000, 3, 50)
    sizes = SIZES[::6] if args.quick else SIZES

    results: dict[str, list[dict]] = {"MLP": [], "LBDN": []}
    for seed in range(args.seed, args.seed + seeds):
        for name, gamma in (("MLP", None), ("LBDN", args.gamma)):
            start = time.perf_counter()
            agent = train(gamma, steps, seed)
            run = {"training_seconds": time.perf_counter() - start}
            run |= measure(agent, sizes, episodes, seed=10_000 + 1000 * args.seed)
            results[name].append(run)
            print(
                f"{name}, seed {seed}: reward {run['noise'][0]:.0f}. The torque changes by at most "
                f"{run['proven_bound']:.4g} times the observation's error.",
                flush=True,
            )
    agent.save(args.out / "agent.zip")
    difference = error_in_c(PPO.load(args.out / "agent.zip", device="cpu"), args.out / "c")
    plot(results, sizes, args.out / "robust_policy.png")
    common.save_metrics({"sizes": sizes, **results, "error_in_c": difference}, args.out)


if __name__ == "__main__":
    main()
