require "dalli"
require "openssl"

host, port, authority, password = ARGV
context = OpenSSL::SSL::SSLContext.new
context.ca_file = authority
context.verify_mode = OpenSSL::SSL::VERIFY_PEER
connect = lambda do |secret|
  Dalli::Client.new("#{host}:#{port}", ssl_context: context, username: "anyone", password: secret, socket_timeout: 30)
end

begin
  connect.call("wrong").set("ruby", "stranger")
  abort "a set was served with the wrong password"
rescue Dalli::DalliError => error
  raise unless error.message.include?("authenticat")
end

client = connect.call(password)
abort "the set failed" unless client.set("ruby", "value")
abort "the get failed" unless client.get("ruby") == "value"
