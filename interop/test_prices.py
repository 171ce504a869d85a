"""Compares Keyward's charges, from LiteLLM's price list, with those of the genai-prices package.

The two have separate price data and separate code for reading usage.
"""

import json
import random
from datetime import UTC, datetime
from decimal import Decimal

import genai_prices
import pytest
import requests
from conftest import HERE
from genai_prices.types import ModelPrice, Tier, TieredPrices

PRICE_LIST = HERE.parent / "target/litellm/model_prices_and_context_window_backup.json"
# genai-prices knows prices by date. This is when the list was current.
WHEN = datetime(2026, 12, 24, 12, tzinfo=UTC)
CALLS_PER_MODEL = 40


def sometimes(dice, most):
    return dice.randint(1, most) if most > 0 and dice.random() < 0.4 else 0


def chat(dice, model, prompt, output):
    usage = {
        "prompt_tokens": prompt,
        "completion_tokens": output,
        "total_tokens": prompt + output,
        "prompt_tokens_details": {"cached_tokens": 0},
        "completion_tokens_details": {"reasoning_tokens": sometimes(dice, output)},
    }
    if "audio" in model:
        usage["prompt_tokens_details"]["audio_tokens"] = sometimes(dice, prompt)
        usage["completion_tokens_details"] = {"audio_tokens": sometimes(dice, output)}
    elif model.startswith(("gpt", "o")):
        usage["prompt_tokens_details"]["cached_tokens"] = sometimes(dice, prompt)
    return {"model": model, "usage": usage}


def responses(dice, model, prompt, output):
    usage = {
        "input_tokens": prompt,
        "output_tokens": output,
        "total_tokens": prompt + output,
        "input_tokens_details": {"cached_tokens": sometimes(dice, prompt)},
        "output_tokens_details": {"reasoning_tokens": sometimes(dice, output)},
    }
    return {"model": model, "usage": usage}


def messages(dice, model, prompt, output):
    read = sometimes(dice, prompt)
    written = sometimes(dice, prompt - read)
    hour = sometimes(dice, written)
    usage = {
        "input_tokens": prompt - read - written,
        "output_tokens": output,
        "cache_read_input_tokens": read,
        "cache_creation_input_tokens": written,
        "cache_creation": {
            "ephemeral_5m_input_tokens": written - hour,
            "ephemeral_1h_input_tokens": hour,
        },
        "server_tool_use": {"web_search_requests": sometimes(dice, 5)},
        "service_tier": "standard",
    }
    return {"model": model, "usage": usage}


def generate(dice, model, prompt, output):
    def by_kind(kind, count, total):
        counts = {kind: count, "TEXT": total - count}
        return [{"modality": kind, "tokenCount": count} for kind, count in counts.items()]

    audio = 0 if "image" in model else sometimes(dice, prompt)
    cached = 0 if "image" in model else sometimes(dice, prompt - audio)
    cached_audio = sometimes(dice, audio)
    cached += cached_audio
    thoughts = sometimes(dice, 5000)
    images = sometimes(dice, output) if "image" in model else 0
    usage = {
        "promptTokenCount": prompt,
        "promptTokensDetails": by_kind("AUDIO", audio, prompt),
        "cachedContentTokenCount": cached,
        "cacheTokensDetails": by_kind("AUDIO", cached_audio, cached),
        "candidatesTokenCount": output,
        "candidatesTokensDetails": by_kind("IMAGE", images, output),
        "thoughtsTokenCount": thoughts,
        "totalTokenCount": prompt + output + thoughts,
    }
    return {"modelVersion": model, "usageMetadata": usage}


def converse(dice, _, prompt, output):
    read = sometimes(dice, prompt)
    usage = {"inputTokens": prompt - read, "outputTokens": output, "cacheReadInputTokens": read}
    return {"usage": usage | {"totalTokens": prompt + output}}


# For each API: its provider and flavour in genai-prices, a generator of responses, the prefix of
# its models in LiteLLM's list, and its models.
APIS = [
    ("openai", "chat", chat, "", "gpt-4o gpt-4o-mini gpt-4.1 gpt-5 gpt-5-mini o3 gpt-audio"),
    ("openai", "responses", responses, "", "gpt-5.1 gpt-5.2 gpt-5.4 gpt-5.4-mini gpt-5.5 o4-mini"),
    (
        "anthropic",
        "default",
        messages,
        "",
        "claude-haiku-4-5 claude-sonnet-4-5 claude-sonnet-4-6 claude-opus-4-5 claude-opus-4-7",
    ),
    (
        "google",
        "default",
        generate,
        "gemini/",
        "gemini-2.5-flash gemini-2.5-pro gemini-3-flash-preview gemini-3.1-pro-preview"
        " gemini-2.5-flash-image",
    ),
    ("aws", "default", converse, "", "amazon.nova-pro-v1:0 amazon.nova-lite-v1:0"),
    ("mistral", "default", chat, "mistral/", "mistral-large-2512 codestral-2508"),
    ("groq", "default", chat, "groq/", "openai/gpt-oss-120b openai/gpt-oss-20b"),
]


# The models for which genai-prices has other prices than the list. For these, it is given the
# list's prices, so that only its reading of the usage and its arithmetic are compared.
DISPUTED = {"gemini-2.5-flash", "gemini-2.5-pro", "openai/gpt-oss-120b"}
LISTED_RATES = {
    "input_mtok": "input_cost_per_token",
    "output_mtok": "output_cost_per_token",
    "cache_read_mtok": "cache_read_input_token_cost",
    "input_audio_mtok": "input_cost_per_audio_token",
    "cache_audio_read_mtok": "cache_read_input_audio_token_cost",
}


def listed_price(entry):
    def rate(field):
        base, long = (entry.get(field + end, 0) * 10**6 for end in ("", "_above_200k_tokens"))
        return TieredPrices(base, [Tier(200_000, long)]) if long else base

    return ModelPrice(
        **{name: rate(field) for name, field in LISTED_RATES.items() if field in entry}
    )


def second_opinion(reply, provider, flavour, model, entry):
    usage = genai_prices.extract_usage(reply, provider_id=provider, api_flavor=flavour).usage
    if model in DISPUTED:
        return listed_price(entry).calc_price(usage)["total_price"]
    price = genai_prices.calc_price(
        usage, model, provider_id=provider, genai_request_timestamp=WHEN
    )
    return price.total_price


def test_charges_agree_with_genai_prices(keyward, server):
    echo = server(
        lambda _, body: (200, "application/json", json.dumps(json.loads(body)["reply"]).encode())
    )
    proxy = keyward(llm={"upstream": echo, "meter": "openai", "price_list": str(PRICE_LIST)})
    session = requests.Session()
    session.headers["auth-token"] = proxy.token("--spend=1000000/day")

    def remaining():
        return session.get(f"{proxy.url}/token").json(parse_float=Decimal)["spend"]["remaining"]

    dice, listed, charges = (
        random.Random(1),
        json.loads(PRICE_LIST.read_text(), parse_float=Decimal),
        [],
    )
    before = remaining()
    for provider, flavour, respond, prefix, models in APIS:
        for model in models.split() * CALLS_PER_MODEL:
            entry = listed[prefix + model]
            prompt = round(entry["max_input_tokens"] ** dice.uniform(0.3, 1))
            reply = respond(dice, model, prompt, dice.randint(1, 4000))
            # The upstream's host does not name the provider here, so the model's name does.
            answered = {key: prefix + model for key in reply if key.startswith("model")}
            body = {"model": prefix + model, "reply": reply | answered}
            session.post(f"{proxy.url}/llm/responses", json=body).raise_for_status()
            after = remaining()
            charges.append(
                (
                    before - after,
                    second_opinion(reply, provider, flavour, model, entry),
                    model,
                    reply,
                )
            )
            before = after

    different = [charge for charge in charges if charge[0] != charge[1]]
    ours, theirs = (sum(charge[side] for charge in charges) for side in (0, 1))
    print(f"{len(different)} of {len(charges)} calls differ; the totals are {ours} and {theirs}")
    print(*different, sep="\n")
    assert len(different) <= len(charges) * 0.005
    assert ours == pytest.approx(theirs, rel=Decimal("0.01"))
