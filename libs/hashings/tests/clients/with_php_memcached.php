<?php
// Prints where php-memcached sends each key. ../hashings/client.rs has the format.

$keys = explode("\n", file_get_contents($argv[1]));
foreach (array_slice($argv, 2) as $trial) {
    $servers = explode(' ', $trial);
    $client = new Memcached();
    // Each setting is OPTION=VALUE, where the value is one of the client's constants, or else text.
    foreach (array_diff(explode(',', array_shift($servers)), ['default']) as $setting) {
        [$option, $value] = explode('=', $setting);
        $value = defined("Memcached::$value") ? constant("Memcached::$value") : $value;
        if (!$client->setOption(constant("Memcached::OPT_$option"), $value)) {
            throw new Exception("cannot set $setting");
        }
    }
    $list = $places = [];
    foreach ($servers as $place => $server) {
        preg_match('/^(\[.+\]|[^:]+):(\d+)(?::(\d+))?$/', $server, $parts);
        $host = trim($parts[1], '[]');
        $list[] = [$host, (int) $parts[2], (int) ($parts[3] ?? 1)];
        $places["$host $parts[2]"] = $place;
    }
    $client->addServers($list);
    $chosen = [];
    foreach ($keys as $key) {
        $server = $client->getServerByKey($key);
        $chosen[] = $places["{$server['host']} {$server['port']}"];
    }
    echo implode(' ', $chosen), "\n";
}
