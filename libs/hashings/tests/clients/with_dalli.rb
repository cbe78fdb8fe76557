# Prints where Dalli sends each key. ../hashings/client.rs has the format.
require 'dalli'

keys = File.read(ARGV.shift, encoding: 'UTF-8').split("\n")
ARGV.each do |trial|
  namespace, *servers = trial.split
  client = Dalli::Client.new(servers, namespace: namespace == 'default' ? nil : namespace)
  ring = client.send(:ring)
  # The ring connects to a server before it chooses it, and none is running.
  ring.servers.each { |server| server.define_singleton_method(:alive?) { true } }
  names = client.instance_variable_get(:@key_manager)
  puts keys.map { |key| ring.servers.index(ring.server_for_key(names.validate_key(key))) }.join(' ')
end
