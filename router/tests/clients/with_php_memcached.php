<?php

function check($actual, $expected): void
{
    if ($actual !== $expected) {
        throw new Exception("expected " . json_encode($expected) . ", and got " . json_encode($actual));
    }
}

foreach ([false, true] as $binary) {
    $client = new Memcached();
    $client->setOptions([Memcached::OPT_BINARY_PROTOCOL => $binary, Memcached::OPT_POLL_TIMEOUT => 30000]);
    $client->addServer($argv[1], (int) $argv[2]);
    $items = [];
    foreach (range(0, 99) as $number) {
        $items["key$number"] = ["serialised" => $number];
    }

    check($client->get("key0"), false);
    check($client->setMulti($items), true);
    check($client->getMulti([...array_keys($items), "absent"]), $items);
    check($client->add("key0", "other"), false);
    $version = $client->get("key0", null, Memcached::GET_EXTENDED)["cas"];
    check([$client->cas($version, "key0", 1), $client->cas($version, "key0", 2)], [true, false]);
    check($client->increment("key0", 41), 42);
    check([$client->touch("key0", 100), $client->delete("key0")], [true, true]);
    check(preg_match('/^1\.\d+\.\d+$/', current($client->getVersion())), 1);
    check(current($client->getStats())["get_hits"] > 100, true);
    check([$client->flush(), $client->get("key1")], [true, false]);
    $client->quit();
}
