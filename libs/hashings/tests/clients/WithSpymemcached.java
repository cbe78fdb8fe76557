// Prints where spymemcached sends each key. ../hashings/client.rs has the format.

import java.lang.reflect.Proxy;
import java.net.InetSocketAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.*;
import net.spy.memcached.*;

public class WithSpymemcached {
    public static void main(String[] arguments) throws Exception {
        String[] keys = Files.readString(Path.of(arguments[0])).split("\n");
        for (String trial : Arrays.copyOfRange(arguments, 1, arguments.length)) {
            String[] words = trial.split(" ");
            List<MemcachedNode> nodes = new ArrayList<>();
            Map<MemcachedNode, Integer> places = new IdentityHashMap<>();
            Map<InetSocketAddress, Integer> weights = new HashMap<>();
            for (String server : Arrays.copyOfRange(words, 1, words.length)) {
                boolean weighted = server.matches(".*[^:]:\\d+:\\d+");
                int end = weighted ? server.lastIndexOf(':') : server.length();
                InetSocketAddress address = AddrUtil.getAddresses(server.substring(0, end)).get(0);
                MemcachedNode node = node(address);
                places.put(node, nodes.size());
                nodes.add(node);
                weights.put(address, weighted ? Integer.parseInt(server.substring(end + 1)) : 1);
            }
            if (weights.values().stream().allMatch(weight -> weight == 1)) {
                weights.clear();
            }
            NodeLocator locator = factory(words[0].split(","), weights).createLocator(nodes);
            StringBuilder line = new StringBuilder();
            for (String key : keys) {
                line.append(places.get(locator.getPrimary(key))).append(' ');
            }
            System.out.println(line);
        }
    }

    static ConnectionFactory factory(String[] settings, Map<InetSocketAddress, Integer> weights) {
        return switch (settings[0]) {
            case "default" -> new DefaultConnectionFactory();
            case "ketama" -> new KetamaConnectionFactory();
            case "format" -> new KetamaConnectionFactory(1, 1, 1, DefaultHashAlgorithm.KETAMA_HASH,
                KetamaNodeKeyFormatter.Format.valueOf(settings[1]), weights);
            default -> new ConnectionFactoryBuilder()
                .setLocatorType(ConnectionFactoryBuilder.Locator.valueOf(settings[0]))
                .setHashAlg(DefaultHashAlgorithm.valueOf(settings[1]))
                .build();
        };
    }

    /** A node with no connection. A locator asks only for its address. */
    static MemcachedNode node(InetSocketAddress address) {
        Class<?>[] interfaces = {MemcachedNode.class};
        return (MemcachedNode) Proxy.newProxyInstance(MemcachedNode.class.getClassLoader(), interfaces,
            (self, method, given) -> switch (method.getName()) {
                case "getSocketAddress" -> address;
                case "hashCode" -> address.hashCode();
                case "equals" -> self == given[0];
                default -> throw new UnsupportedOperationException(method.getName());
            });
    }
}
