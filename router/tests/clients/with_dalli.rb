require "dalli"

def check(actual, expected)
  raise "expected #{expected.inspect}, and got #{actual.inspect}" unless actual == expected
end

client = Dalli::Client.new(ARGV.join(":"), socket_timeout: 30)
items = (0...100).to_h { |number| ["key#{number}", [:marshalled, number]] }

check client.get("key0"), nil
client.multi { items.each { |key, value| client.set(key, value) } }
check client.get_multi(*items.keys, "absent"), items
check client.add("key0", "other"), false
client.cas("key0") { |value| value + [:swapped] }
check client.get("key0"), [:marshalled, 0, :swapped]
check [client.incr("count", 1, 0, 41), client.incr("count")], [41, 42]
check [client.fetch("lazy") { "first" }, client.fetch("lazy") { "second" }], %w[first first]
check client.touch("key0", 100), true
check client.delete("key0"), true
check client.stats.values.first["get_hits"].to_i > 100, true
client.flush
check client.get("key1"), nil
