import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.Callable;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorCompletionService;
import java.util.concurrent.Executors;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.IntFunction;
import net.spy.memcached.CASResponse;
import net.spy.memcached.CASValue;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.ConnectionFactoryBuilder.Protocol;
import net.spy.memcached.MemcachedClient;

/** spymemcached keeps one connection to a server, and pipelines the requests of all threads on it. */
public class WithSpymemcached {
    static final int THREADS = 8;
    static final int ROUNDS = 20;

    public static void main(String[] arguments) throws Exception {
        var server = new InetSocketAddress(arguments[0], Integer.parseInt(arguments[1]));
        for (var protocol : List.of(Protocol.TEXT, Protocol.BINARY)) {
            System.out.println("Speaking " + protocol);
            var settings = new ConnectionFactoryBuilder().setProtocol(protocol).setOpTimeout(30_000).setDaemon(true);
            var client = new MemcachedClient(settings.build(), List.of(server));
            eachCommandWorks(client);
            eachThreadReadsItsOwnWrites(client);
            aKeyThatAllThreadsMissAndFillIsKept(client);
            oneThreadGetsAFreeLock(client);
            noUpdateIsLost(client);
            check(Long.parseLong(client.getStats().get(server).get("get_hits")) > 100, true);
            check(client.flush().get(), true);
            check(client.get("key1"), null);
            client.shutdown();
        }
    }

    static void eachCommandWorks(MemcachedClient client) throws Exception {
        check(client.get("key0"), null);
        Map<String, Object> items = new HashMap<>();
        for (int number = 0; number < 100; number++) {
            items.put("key" + number, List.of("serialised", number));
            check(client.set("key" + number, 0, items.get("key" + number)).get(), true);
        }
        var keys = new ArrayList<>(items.keySet());
        keys.add("absent");
        check(client.getBulk(keys), items);
        check(client.add("key0", 0, "other").get(), false);
        check(client.replace("key0", 0, "b").get(), true);
        check(client.append("key0", "c").get(), true);
        check(client.prepend("key0", "a").get(), true);
        CASValue<Object> read = client.gets("key0");
        check(read.getValue(), "abc");
        check(client.cas("key0", read.getCas(), "1"), CASResponse.OK);
        check(client.cas("key0", read.getCas(), "2"), CASResponse.EXISTS);
        check(client.incr("key0", 41), 42L);
        check(client.touch("key0", 100).get(), true);
        check(client.delete("key0").get(), true);
        check(client.delete("key0").get(), false);
    }

    static void eachThreadReadsItsOwnWrites(MemcachedClient client) throws Exception {
        together(thread -> () -> {
            String key = "own" + thread;
            for (int round = 0; round < ROUNDS; round++) {
                check(client.get(key), null);
                // With leases, a delete voids a fill, but not one from the connection that deleted.
                if (round % 2 == 1) {
                    check(client.delete(key).get(), false);
                }
                check(client.set(key, 0, key + ":" + round).get(), true);
                check(client.get(key), key + ":" + round);
                check(client.delete(key).get(), true);
            }
            return null;
        });
    }

    /** The fill comes on the connection that the other readers use, so it may be queued behind them. */
    static void aKeyThatAllThreadsMissAndFillIsKept(MemcachedClient client) throws Exception {
        var missed = new CyclicBarrier(THREADS);
        together(thread -> () -> {
            check(client.get("hot"), null);
            missed.await();
            check(client.set("hot", 0, "filled by " + thread).get(), true);
            check(client.get("hot") instanceof String value && value.startsWith("filled by "), true);
            return null;
        });
    }

    static void oneThreadGetsAFreeLock(MemcachedClient client) throws Exception {
        var missed = new CyclicBarrier(THREADS);
        List<Integer> holders = Collections.synchronizedList(new ArrayList<>());
        together(thread -> () -> {
            check(client.get("lock"), null);
            missed.await();
            if (client.add("lock", 0, thread).get()) {
                holders.add(thread);
            }
            return null;
        });
        check(holders.size(), 1);
        check(client.get("lock"), holders.get(0));
    }

    static void noUpdateIsLost(MemcachedClient client) throws Exception {
        var swaps = new AtomicInteger();
        check(client.set("counted", 0, "0").get(), true);
        check(client.set("swapped", 0, 0).get(), true);
        together(thread -> () -> {
            for (int round = 0; round < ROUNDS; round++) {
                client.incr("counted", 1);
                CASValue<Object> read = client.gets("swapped");
                if (client.cas("swapped", read.getCas(), (Integer) read.getValue() + 1) == CASResponse.OK) {
                    swaps.incrementAndGet();
                }
            }
            return null;
        });
        check(client.get("counted"), String.valueOf(THREADS * ROUNDS));
        check(client.get("swapped"), swaps.get());
        // A swap fails only because another succeeded, and each success fails at most one swap of each other thread.
        check(swaps.get() >= ROUNDS, true);
    }

    /** Runs one task in each thread, and throws the first failure. */
    static void together(IntFunction<Callable<Void>> task) throws Exception {
        var threads = Executors.newFixedThreadPool(THREADS);
        try {
            var finished = new ExecutorCompletionService<Void>(threads);
            for (int thread = 0; thread < THREADS; thread++) {
                finished.submit(task.apply(thread));
            }
            for (int thread = 0; thread < THREADS; thread++) {
                finished.take().get();
            }
        } finally {
            threads.shutdownNow();
        }
    }

    static void check(Object actual, Object expected) {
        if (!Objects.equals(actual, expected)) {
            throw new AssertionError("expected " + expected + ", and got " + actual);
        }
    }
}
